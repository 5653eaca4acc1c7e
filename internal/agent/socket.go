package agent

import (
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"github.com/coreos/go-systemd/v22/activation"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/agent/api"
)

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

// rootsListener hangs up on any other user, whatever the socket's mode.
type rootsListener struct{ *net.UnixListener }

func (l rootsListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		} else if isRoots(conn) {
			return &refusingConn{Conn: conn}, nil
		}
		_ = conn.Close()
	}
}

func isRoots(conn *net.UnixConn) (roots bool) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
			roots = err == nil && peer.Uid == 0
		})
	}
	return roots
}

// refusingConn tells a program of an earlier release, which sends plain JSON, what to do.
type refusingConn struct {
	net.Conn
	begun bool
}

func (c *refusingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if first := !c.begun; n > 0 {
		if c.begun = true; first && p[0] == '{' {
			_, _ = io.WriteString(c.Conn, `{"error": "this program is older than the agent; restart it, or the runtime that has started it"}`+"\n")
			return 0, io.EOF
		}
	}
	return n, err
}
