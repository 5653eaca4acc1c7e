package agent

import (
	"errors"
	"io"
	"net"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/engine/kernel"
)

// lend answers api.OpLoad. It logs no failure, since the client then loads the policy itself.
func lend(req api.Request, conn net.Conn) {
	objects, err := loadForClient(req)
	if err != nil {
		respond(conn, api.Response{Error: err.Error()})
		return
	}
	defer objects.Close()
	ids := map[string]ebpf.MapID{}
	for name, m := range objects.Maps {
		info, err := m.Info()
		if err != nil {
			respond(conn, api.Response{Error: err.Error()})
			return
		}
		ids[name], _ = info.ID() // Every kernel with the engine has ids.
	}
	respond(conn, api.Response{Maps: ids})
	// The client hangs up once it has opened them.
	_, _ = io.Copy(io.Discard, conn)
}

func loadForClient(req api.Request) (*ebpf.Collection, error) {
	if own, err := api.Program(); err != nil || own != req.Program {
		return nil, errors.New("the agent is another program, which may have another driver")
	}
	loading <- struct{}{}
	defer func() { <-loading }()
	return kernel.LoadFor(req)
}
