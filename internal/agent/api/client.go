// Package api is how other processes reach the agent.
package api

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	// requestTimeout ends before a runtime kills the hook, so that cachebpf.on-error has the last word.
	requestTimeout = 100 * time.Second
	// startTimeout is the wait for an agent to take a request. systemd may have to start it first.
	startTimeout = 20 * time.Second
	syncTimeout  = 6 * time.Second
	// greetingTimeout is how long a running agent may be silent before it counts as stopped.
	greetingTimeout = time.Second
	// A request is repeated for about as long as systemd takes to restart the agent.
	attempts   = 10
	retryDelay = 200 * time.Millisecond
)

var (
	// ErrNoAnswer marks a request that can be repeated, since the agent ended before it answered.
	ErrNoAnswer = errors.New("the agent did not answer")
	// ErrSlow marks an agent that is still working on a request.
	ErrSlow = errors.New("the agent took too long")
	// errSilent marks an agent that holds its socket and takes no request.
	errSilent = errors.New("the agent does not answer")
)

// Probe returns an error unless the agent's socket is there. That may start the agent.
func Probe() error {
	conn, err := dial()
	if err != nil {
		return err
	}
	return conn.Close()
}

// Ping returns an error unless the agent has finished starting, and answers.
func Ping() error {
	_, err := Call(Request{Op: OpSync, ID: "ping"})
	return err
}

// Call waits for the answer to a request.
func Call(req Request) (Response, error) { return call(req, startTimeout, requestTimeout) }

// Retry repeats try while it fails with ErrNoAnswer, for a while.
func Retry(try func() error) error {
	err := try()
	for attempt := 1; attempt < attempts && errors.Is(err, ErrNoAnswer); attempt++ {
		time.Sleep(retryDelay)
		err = try()
	}
	return err
}

// Require returns an error unless there is an agent that is new enough for a feature, by its answer about id.
func Require(id, feature string, has func(Response) bool) error {
	return Retry(func() error {
		answer, err := Call(Request{Op: OpSync, ID: id})
		if err == nil && !has(answer) {
			err = errors.New("the running agent is from an earlier release; restart it with `systemctl restart cachebpf-agent`")
		}
		if err != nil {
			return fmt.Errorf("%s needs the agent: %w", feature, err)
		}
		return nil
	})
}

// RequireControls is Require for the cache controls, which an earlier agent would pass over without a word.
func RequireControls(id string) error {
	return Require(id, "a cache control", func(r Response) bool { return r.Enforces })
}

// Tallies returns one for each file, or none if id's pages are not being sampled.
func Tallies(id string, files []pagecache.FileID) (all []pagecache.Tally) {
	for part := range slices.Chunk(files, 1000) {
		answer, err := call(Request{Op: OpTally, ID: id, Files: part}, greetingTimeout, syncTimeout)
		if err != nil || len(answer.Tallies) != len(part) {
			return nil
		}
		all = append(all, answer.Tallies...)
	}
	return all
}

// Nudge has the agent look at id's pins, if there is an agent or systemd can start one. It does not wait.
func Nudge(id string) {
	if conn, err := dial(); err == nil {
		defer conn.Close()
		_ = json.NewEncoder(conn).Encode(Request{Version: protocolVersion, Op: OpSync, ID: id}) // The next status makes up for it.
	}
}

// Syncer asks a running agent about attachments. It is safe for concurrent use.
type Syncer struct {
	// silentAt is when the agent was last found silent.
	silentAt atomic.Pointer[time.Time]
}

// Sync has the agent bring id's counters up to date, or says why there is no agent to do so.
func (s *Syncer) Sync(id string) (answer Response, absence string, err error) {
	const silent = "the agent does not answer, as if stopped or frozen; run `systemctl restart cachebpf-agent`"
	agentRuns, err := AgentRuns()
	if err != nil || !agentRuns {
		return answer, "the agent is not running; run `systemctl start cachebpf-agent`", err
	}
	// One wait is enough for all the attachments of a listing.
	if at := s.silentAt.Load(); at != nil && time.Since(*at) < greetingTimeout {
		return answer, silent, nil
	}
	answer, err = call(Request{Op: OpSync, ID: id}, greetingTimeout, syncTimeout)
	if errors.Is(err, errSilent) {
		s.silentAt.Store(new(time.Now()))
		return answer, silent, nil
	}
	// After any other failure, the counters are at worst one queue behind.
	return answer, answer.Stalled, nil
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

// call waits so long for the agent's greeting, and so long in all.
func call(req Request, greeting, timeout time.Duration) (response Response, err error) {
	conn, err := dial()
	if err != nil {
		return response, err
	}
	defer conn.Close()
	return exchange(conn, req, greeting, timeout)
}

func exchange(conn net.Conn, req Request, greeting, timeout time.Duration) (response Response, err error) {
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
		return response, fmt.Errorf("%w to %s, over %s; see `journalctl -u cachebpf-agent`", ErrSlow, req.Op, timeout)
	case err != nil:
		return response, fmt.Errorf("%w (%w); see `journalctl -u cachebpf-agent`", ErrNoAnswer, err)
	case response.Error != "":
		return response, errors.New(response.Error)
	}
	return response, nil
}
