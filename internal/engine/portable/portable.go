// Package portable runs policies on an unmodified kernel. This is its client,
// and what the client shares with the agent, which does the work.
package portable

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/pins"
	"github.com/cachebpf/cachebpf/policies"
)

const (
	// requestTimeout ends before a runtime kills the hook, so that cachebpf.on-error has the last word.
	requestTimeout = 100 * time.Second
	// startTimeout is the wait for an agent to take a request. systemd may have to start it first.
	startTimeout = 20 * time.Second
	// A request is repeated for about as long as systemd takes to restart the agent.
	attempts   = 10
	retryDelay = 200 * time.Millisecond
)

// errNoAnswer marks a request that can be repeated, since the agent ended before it answered.
var errNoAnswer = errors.New("the agent did not answer")

// errSilent marks an agent that holds its socket and takes no request.
var errSilent = errors.New("the agent does not answer")

// errSlow marks an agent that is still working on a request.
var errSlow = errors.New("the agent took too long")

type portable struct {
	pins.Store
	// silentAt is when the agent was last found silent.
	silentAt *atomic.Pointer[time.Time]
}

// New returns the portable engine.
func New() engine.Engine { return portable{Store, new(atomic.Pointer[time.Time])} }

func (portable) Name() string { return engine.Portable }

// CheckKernel returns an error unless the agent can start. Whether its probes fit the kernel shows when it tries them.
func CheckKernel() error {
	return cmp.Or(engine.CheckBTF(), pins.Check())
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

// Ping returns an error unless the agent has finished starting, and answers.
func Ping() error {
	_, err := call(Request{Op: OpSync, ID: "ping"}, startTimeout, requestTimeout)
	return err
}

func (portable) Attach(req engine.Request) error {
	spec := Spec{Cgroup: req.Cgroup, Policy: req.Policy.Name, Params: req.Params, MaxPages: req.MaxPages}
	if !policies.IsBuiltin(spec.Policy) {
		spec.Digest = req.Policy.Digest()
	}
	// An agent that took the request and gave no answer may have carried it out.
	unsettled := false
	err := retry(func() error {
		err := command(Request{Op: OpAttach, ID: req.ID, Spec: spec})
		unsettled = unsettled || errors.Is(err, errNoAnswer) || errors.Is(err, errSlow)
		return err
	})
	if err != nil && unsettled {
		return fmt.Errorf("%w: %w", engine.ErrUnsettled, err)
	}
	return err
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
		if err = command(Request{Op: OpDetach, ID: id}); errors.Is(err, engine.ErrUnavailable) {
			return errors.Join(errNoAnswer, err)
		}
		return err
	})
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
	switch {
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("%w: only root may use the agent; use sudo", engine.ErrUnavailable)
	case errors.Is(err, unix.EAGAIN): // The socket's backlog is full.
		return nil, fmt.Errorf("%w: %w; run `systemctl restart cachebpf-agent`", engine.ErrUnavailable, errSilent)
	case err != nil:
		return nil, fmt.Errorf("%w: no agent listens on %s; run `cachebpf install`, or start `cachebpf agent`",
			engine.ErrUnavailable, Socket)
	}
	return conn, nil
}

func command(req Request) error {
	_, err := call(req, startTimeout, requestTimeout)
	return err
}

// call waits so long for the agent's greeting, and so long in all.
func call(req Request, greeting, timeout time.Duration) (response Response, err error) {
	conn, err := dial()
	if err != nil {
		return response, err
	}
	defer conn.Close()

	req.Version = protocolVersion
	start, answer := time.Now(), bufio.NewReader(io.LimitReader(conn, maxMessageBytes))
	if err = conn.SetDeadline(start.Add(greeting)); err == nil {
		err = json.NewEncoder(conn).Encode(req)
	}
	if err == nil {
		_, err = answer.Peek(1)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return response, fmt.Errorf("%w within %s; run `systemctl restart cachebpf-agent`", errSilent, greeting)
	}
	if err == nil {
		err = errors.Join(conn.SetDeadline(start.Add(timeout)), json.NewDecoder(answer).Decode(&response))
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return response, fmt.Errorf("%w to %s, over %s; see `journalctl -u cachebpf-agent`", errSlow, req.Op, timeout)
	case err != nil:
		return response, fmt.Errorf("%w (%w); see `journalctl -u cachebpf-agent`", errNoAnswer, err)
	case response.Error != "":
		return response, errors.New(response.Error)
	}
	return response, nil
}
