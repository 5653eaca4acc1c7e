// Package portable runs policies on an unmodified kernel. This is its client,
// and what the client shares with the agent, which does the work.
package portable

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
)

const (
	requestTimeout = 2 * time.Minute
	syncTimeout    = 5 * time.Second
	// A request is repeated for about as long as systemd takes to restart the agent.
	attempts   = 10
	retryDelay = 200 * time.Millisecond
)

// errNoAnswer marks a request that can be repeated, since the agent ended before it answered.
var errNoAnswer = errors.New("the agent did not answer")

type portable struct{ pins.Store }

// New returns the portable engine.
func New() engine.Engine { return portable{Store} }

func (portable) Name() string { return engine.Portable }

// CheckKernel returns an error unless the running kernel can host the agent.
func CheckKernel() error {
	return cmp.Or(engine.CheckRelease(), engine.CheckBTF(), pins.Check())
}

func (portable) Probe() error {
	if err := CheckKernel(); err != nil {
		return err
	}
	conn, err := dial()
	if err != nil {
		return err
	}
	return conn.Close()
}

func (portable) Attach(req engine.Request) error {
	spec := Spec{Cgroup: req.Cgroup, Policy: req.Policy.Name, Params: req.Params, MaxPages: req.MaxPages}
	return retry(func() error { return call(Request{Op: OpAttach, ID: req.ID, Spec: spec}, requestTimeout) })
}

func (p portable) Detach(id string) error {
	if !p.Has(id) {
		return nil
	}
	return retry(func() error {
		agentRuns, err := unlessAgentRuns(func() error { return p.Remove(id) })
		if !agentRuns {
			return err
		}
		// An agent that has its lock but no socket is just starting or ending.
		if err = call(Request{Op: OpDetach, ID: id}, requestTimeout); errors.Is(err, engine.ErrUnavailable) {
			return errors.Join(errNoAnswer, err)
		}
		return err
	})
}

func (p portable) Stats(id, _ string) (engine.Stats, error) {
	dir, err := p.Dir(id)
	if err != nil {
		return engine.Stats{}, err
	}
	agentRuns, err := unlessAgentRuns(func() error { return nil })
	if err != nil {
		return engine.Stats{}, err
	}
	if agentRuns {
		// Without an answer, the counters are at worst one queue behind.
		_ = call(Request{Op: OpSync, ID: id}, syncTimeout)
	}
	return readStats(dir, agentRuns)
}

func retry(try func() error) error {
	err := try()
	for attempt := 1; attempt < attempts && errors.Is(err, errNoAnswer); attempt++ {
		time.Sleep(retryDelay)
		err = try()
	}
	return err
}

func dial() (net.Conn, error) {
	conn, err := net.Dial("unix", Socket)
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("%w: only root may use the agent; use sudo", engine.ErrUnavailable)
	} else if err != nil {
		return nil, fmt.Errorf("%w: no agent listens on %s; run `cachebpf install`, or start `cachebpf agent`",
			engine.ErrUnavailable, Socket)
	}
	return conn, nil
}

func call(req Request, timeout time.Duration) error {
	conn, err := dial()
	if err != nil {
		return err
	}
	defer conn.Close()

	req.Version = protocolVersion
	var response Response
	if err = conn.SetDeadline(time.Now().Add(timeout)); err == nil {
		err = json.NewEncoder(conn).Encode(req)
	}
	if err == nil {
		err = json.NewDecoder(io.LimitReader(conn, maxMessageBytes)).Decode(&response)
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("the agent took over %s to %s; see `journalctl -u cachebpf-agent`", timeout, req.Op)
	case err != nil:
		return fmt.Errorf("%w (%w); see `journalctl -u cachebpf-agent`", errNoAnswer, err)
	case response.Error != "":
		return errors.New(response.Error)
	}
	return nil
}
