// Package agent is the host's one daemon. For the portable engine it runs each policy on
// its queued events, and drops the pages that it names. For both engines it watches a
// sample of each attachment's pages, to estimate its saving and to steer auto,
// and names files and runs reviews for the cache controls.
package agent

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/activation"
	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
)

const clientTimeout = 30 * time.Second

// Run takes over the pinned attachments and serves requests until ctx ends.
// The attachments stay pinned for the next agent.
func Run(ctx context.Context) error {
	if err := portable.CheckKernel(); err != nil {
		return err
	}
	lock, err := api.LockAsAgent()
	if err != nil {
		return err
	}
	defer lock.Close()
	listener, err := listen()
	if err != nil {
		return err
	}
	defer listener.Close()
	raisePriority()

	pinned, err := portable.Store.List()
	if err != nil {
		return err
	}
	a := newAgent()
	defer a.close()
	go a.start(pinned)

	var requests sync.WaitGroup
	defer requests.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// On this very context: its parent could close the listener before the loop below can see why.
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	requests.Go(func() { a.watchKernelEngine(ctx) })
	for {
		conn, err := listener.Accept()
		if ctx.Err() != nil {
			return nil
		} else if err != nil {
			return fmt.Errorf("accept a request: %w", err)
		}
		requests.Go(func() { a.answer(conn.(*net.UnixConn)) })
	}
}

func listen() (*net.UnixListener, error) {
	activated, err := activation.Listeners()
	if err != nil {
		return nil, err
	}
	for _, listener := range activated {
		if listener, ok := listener.(*net.UnixListener); ok {
			return listener, nil
		}
	}

	if err := os.MkdirAll(filepath.Dir(api.Socket), 0o700); err != nil {
		return nil, err
	}
	if err := os.Remove(api.Socket); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: api.Socket})
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(api.Socket, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

func (a *agent) answer(conn *net.UnixConn) {
	defer conn.Close()
	req, err := readRequest(conn)
	if errors.Is(err, io.EOF) {
		return // a probe
	}
	var response api.Response
	if err == nil {
		// A client that gave up on a stopped agent has left a request that nobody wants carried out.
		// A sync does no harm, and api.Nudge does not wait for it.
		if _, err := io.WriteString(conn, api.Greeting); err != nil && req.Op != api.OpSync {
			return
		}
		if req.Op == api.OpLoad {
			lend(req, conn)
			return
		}
		err = a.handle(req, &response)
	}
	if err != nil {
		response.Error = err.Error()
		logrus.WithError(err).WithField("id", req.ID).Warn("request failed")
	}
	respond(conn, response)
}

func respond(conn net.Conn, response api.Response) {
	// A client that has gone leaves an attachment for the next sweep.
	_ = json.NewEncoder(conn).Encode(response)
}

func readRequest(conn *net.UnixConn) (api.Request, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return api.Request{}, err
	}
	var peer *unix.Ucred
	controlErr := raw.Control(func(fd uintptr) {
		peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	})
	if err := errors.Join(controlErr, err, conn.SetReadDeadline(time.Now().Add(clientTimeout))); err != nil {
		return api.Request{}, err
	}
	if peer.Uid != 0 {
		return api.Request{}, errors.New("only root may use the agent")
	}
	return api.ReadRequest(conn)
}
