// Package agent is the host's one daemon. It has a loop for each attachment, on either engine, which alone changes it.
// A loop hands all work out as jobs: rounds of eviction, loads, the sample behind auto and the estimates, and the naming of files for the rules.
package agent

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/prometheus/procfs"
	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/cpu"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/kernel"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/internal/history"
	"github.com/cachebpf/cachebpf/internal/pagecache"
	"github.com/cachebpf/cachebpf/internal/record"
)

const (
	clientTimeout = 30 * time.Second
	// exitPatience is for the jobs in progress, of which one may hang at a disk.
	exitPatience = 2 * time.Second
	// maxFiles is the most that Linux allows by default.
	maxFiles = 1 << 20
)

// Run takes over the host's attachments and serves requests until ctx ends.
// The attachments stay pinned for the next agent.
func Run(ctx context.Context) error {
	budget := config.Budget()
	stock := portable.New(budget)
	if err := stock.Probe(); err != nil {
		return err
	}
	manager, err := attach.Open()
	if err != nil {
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
	// Each attachment has a few dozen open. With fewer than this, the agent still serves as many as it can.
	_ = unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: maxFiles, Max: maxFiles})
	cpu.Manage()

	a := newAgent(record.Dir, history.Dir, budget, manager.Release, kernel.New(budget), stock)
	defer a.close(exitPatience)
	go func() {
		cfg, _ := config.Load(config.Path) // A broken file allows no attach at all.
		if pinned, _ := stock.List(); len(pinned) > 0 || cfg.Engine == engine.Portable || kernel.Probe() != nil {
			if err := stock.RunSelfTest(); err != nil {
				logrus.WithError(err).Error("no policy can be attached")
			}
		}
	}()
	go a.restoreAll(ctx)

	routes := http.NewServeMux()
	handle(routes, api.PathAttach, func(rec record.Record) (struct{}, error) { return struct{}{}, a.attach(rec) })
	handle(routes, api.PathDetach, func(id string) (struct{}, error) { return struct{}{}, a.detach(id) })
	handle(routes, api.PathStatus, func(q api.Question) (api.Reports, error) { return a.status(q), nil })
	handle(routes, api.PathTallies, func(q api.TallyQuestion) ([]pagecache.Tally, error) { return a.tallies(q), nil })
	handle(routes, api.PathVitals, func(struct{}) (api.Vitals, error) { return vitals(budget, stock) })
	server := &http.Server{Handler: routes, ReadHeaderTimeout: clientTimeout}
	context.AfterFunc(ctx, func() { _ = server.Close() }) // Clients repeat a request that got no answer.
	if err := server.Serve(rootsListener{listener}); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("accept a request: %w", err)
	}
	return nil
}

func handle[In, Out any](routes *http.ServeMux, path string, do func(In) (Out, error)) {
	routes.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
		request, err := api.ReadRequest[In](r.Body)
		// A client that gave up on a stopped agent has left a request that nobody wants carried out.
		if http.NewResponseController(w).Flush() != nil {
			return
		}
		var answer api.Answer[Out]
		if err == nil {
			answer.Result, err = do(request)
		}
		if errors.Is(err, errExiting) {
			return
		} else if err != nil {
			answer.Error, answer.Unsettled = err.Error(), errors.Is(err, engine.ErrUnsettled)
			logrus.WithError(err).Warn("request failed")
		}
		_ = json.NewEncoder(w).Encode(answer) // A client that has gone leaves an attachment for the next sweep.
	})
}

func vitals(budget *budget.Budget, stock *portable.Engine) (api.Vitals, error) {
	self, err := procfs.Self()
	if err != nil {
		return api.Vitals{}, err
	}
	stat, err := self.Stat()
	return api.Vitals{
		CPUSeconds: stat.CPUTime(), ResidentBytes: uint64(stat.ResidentMemory()),
		BudgetBytes: budget.Limit(), LostEvents: stock.LostEvents(), SelfTest: stock.SelfTest(),
	}, err
}
