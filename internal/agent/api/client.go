package api

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/pagecache"
)

const (
	// startTimeout is the wait for an agent to take a request. systemd may have to start it first.
	startTimeout = 20 * time.Second
	// silence is how long a running agent may keep a question waiting before it counts as stopped.
	silence = time.Second
	// A change is repeated for about as long as systemd takes to restart the agent.
	attempts   = 10
	retryDelay = 200 * time.Millisecond

	restart = "run `systemctl restart cachebpf-agent`"
)

var (
	// errEnded marks a request that can be repeated, and errSlow one that the agent is still working on.
	errEnded = errors.New("the agent did not answer")
	errSlow  = errors.New("the agent does not answer")
	// errSilent marks an agent that holds its socket and takes no request.
	errSilent       = errors.New("the agent does not answer, as if stopped or frozen; " + restart)
	errOtherRelease = errors.New("the running agent is from another release; " + restart)
)

// Client talks to the agent on a socket.
type Client string

// Probe returns an error unless the agent's socket is there. That may start the agent.
func Probe() error {
	conn, err := Client(Socket).dial()
	if err != nil {
		return err
	}
	return conn.Close()
}

// Ping returns an error unless the agent answers. That may start it.
func Ping() error {
	_, err := call[Vitals](Socket, PathVitals, nil, startTimeout, 2*startTimeout)
	return err
}

// Change has the agent carry out PathAttach or PathDetach. If no agent runs, it calls alone instead, unless that is nil.
func Change(path string, request any, timeout time.Duration, alone func() error) (err error) {
	unsettled := false
	for attempt := 1; ; attempt++ {
		agentRuns := true
		if alone != nil {
			agentRuns, err = unlessAgentRuns(alone)
		}
		if agentRuns {
			_, err = call[struct{}](Socket, path, request, startTimeout, timeout)
		}
		// An agent that took the request and gave no answer may have carried it out.
		unsettled = unsettled || errors.Is(err, errEnded) || errors.Is(err, errSlow)
		// One that has its lock but no socket is just starting or ending.
		between := agentRuns && errors.Is(err, engine.ErrUnavailable) && (alone != nil || runs())
		if attempt == attempts || !between && !errors.Is(err, errEnded) {
			break
		}
		time.Sleep(retryDelay)
	}
	if err != nil && unsettled {
		return fmt.Errorf("%w: %w", engine.ErrUnsettled, err)
	}
	return err
}

// Status has a Report for each id, whatever has become of the agent. It never starts one.
func Status(ids []string, patience time.Duration) Reports {
	if !runs() {
		return absent(ids, "the agent is not running; run `systemctl start cachebpf-agent`")
	}
	return Client(Socket).Status(ids, patience)
}

// Status is the package's, for an agent that runs.
func (c Client) Status(ids []string, patience time.Duration) Reports {
	reports, err := call[Reports](c, PathStatus, Question{ids, patience}, silence, patience+StuckTime+silence)
	if err != nil {
		return absent(ids, err.Error())
	}
	return reports
}

func absent(ids []string, why string) Reports {
	reports := Reports{}
	for _, id := range ids {
		reports[id] = Report{Absence: why}
	}
	return reports
}

// Tallies returns one for each file, or none if id's pages are not being sampled.
func Tallies(id string, files []pagecache.FileID) (all []pagecache.Tally) {
	for part := range slices.Chunk(files, 10_000) {
		tallies, _ := call[[]pagecache.Tally](Socket, PathTallies, TallyQuestion{id, part}, silence, Patient+StuckTime+silence)
		if all = append(all, tallies...); len(tallies) != len(part) {
			return nil
		}
	}
	return all
}

// AskVitals returns nil unless an agent runs and answers. It never starts one.
func AskVitals() *Vitals {
	if !runs() {
		return nil
	}
	vitals, _ := call[*Vitals](Socket, PathVitals, nil, silence, 2*silence)
	return vitals
}

func (c Client) dial() (net.Conn, error) {
	conn, err := net.Dial("unix", string(c))
	switch {
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("%w: only root may use the agent; use sudo", engine.ErrUnavailable)
	case errors.Is(err, unix.EAGAIN): // The socket's backlog is full.
		return nil, fmt.Errorf("%w: %w", engine.ErrUnavailable, errSilent)
	case err != nil:
		return nil, fmt.Errorf("%w: no agent listens on %s; run `cachebpf install`, or start `cachebpf agent`", engine.ErrUnavailable, c)
	}
	return conn, nil
}

// patientConn reads on past its deadline, until a later one, while the agent is merely short of CPU time.
type patientConn struct {
	net.Conn
	until time.Time
}

func (c patientConn) Read(p []byte) (int, error) {
	for grace := true; ; grace = isRunnable() {
		n, err := c.Conn.Read(p)
		if !errors.Is(err, os.ErrDeadlineExceeded) || !grace || time.Now().After(c.until) {
			return n, err
		}
		_ = c.SetReadDeadline(time.Now().Add(retryDelay)) // The read reports a connection that is closed.
	}
}

// call waits so long for the header of the answer, and so long in all.
func call[T any](c Client, path string, request any, header, timeout time.Duration) (result T, err error) {
	body, err := json.Marshal(request)
	if err != nil {
		return result, err
	}
	req, err := http.NewRequest(http.MethodPost, "http://agent"+path, bytes.NewReader(body))
	if err != nil {
		return result, err
	}
	conn, err := c.dial()
	if err != nil {
		return result, err
	}
	defer conn.Close()
	start, in := time.Now(), bufio.NewReader(patientConn{conn, time.Now().Add(startTimeout)})
	var response *http.Response
	if err = errors.Join(conn.SetDeadline(start.Add(header)), req.Write(conn)); err == nil {
		// The agents of earlier releases answer in plain JSON.
		if first, _ := in.Peek(1); string(first) == "{" {
			return result, errOtherRelease
		}
		if response, err = http.ReadResponse(in, req); err == nil {
			defer response.Body.Close()
		}
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return result, errSilent
	} else if err == nil && response.StatusCode != http.StatusOK {
		return result, errOtherRelease
	}
	var answer Answer[T]
	if err == nil {
		err = errors.Join(conn.SetDeadline(start.Add(timeout)), json.NewDecoder(response.Body).Decode(&answer))
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return result, fmt.Errorf("%w within %s; see `journalctl -u cachebpf-agent`, and %s", errSlow, timeout, restart)
	case err != nil:
		return result, fmt.Errorf("%w (%w); see `journalctl -u cachebpf-agent`", errEnded, err)
	case answer.Unsettled:
		return result, fmt.Errorf("%w: %s", engine.ErrUnsettled, answer.Error)
	case answer.Error != "":
		return result, errors.New(answer.Error)
	}
	return answer.Result, nil
}
