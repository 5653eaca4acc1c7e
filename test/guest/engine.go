package guest

import (
	"cmp"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/internal/agent/api"
	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/internal/request"
	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/lab/installed"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

// agent runs in a bare guest, which has no systemd to start it.
var agent *exec.Cmd

// AgentCgroup is its own.
const AgentCgroup = "/sys/fs/cgroup/agent"

// AgentLog has all that the agents of this guest have logged.
const AgentLog = "/run/agent.log"

// ProgramBytes is the most kernel memory that the program of a built-in policy takes, without its maps.
const ProgramBytes = 400 << 10

// configured is the engine that WithEachEngine has put in the config.
var configured string

// Engine names the engine that cachebpf should choose now.
func Engine() string {
	if Kernel() == job.Patched || Kernel() == job.Debug {
		return cmp.Or(configured, engine.Kernel)
	}
	return engine.Portable
}

// WithEachEngine runs a test with the engine that this kernel offers. Under
// `make stress`, a kernel that can run both engines runs both.
func WithEachEngine(t *testing.T, test func(*testing.T)) {
	t.Run(Engine(), test)
	if Engine() == engine.Portable || StressTime() == 0 {
		return
	}
	t.Run(engine.Portable, func(t *testing.T) {
		configured = engine.Portable
		t.Cleanup(func() { configured = "" })
		Configure(t, "")
		test(t)
	})
}

// Configure writes the config file, which keeps the engine that WithEachEngine has chosen, until the test ends.
func Configure(tb testing.TB, settings string) {
	tb.Helper()
	Must(tb, os.MkdirAll(filepath.Dir(config.Path), 0o755))
	Write(tb, config.Path, "engine = '"+cmp.Or(configured, string(config.Auto))+"'\n"+settings)
	tb.Cleanup(func() { Must(tb, os.RemoveAll(config.Path)) })
}

// MainWithEngine is Main for a bare guest. It starts the agent, and
// adds the policies in job.Files to the catalogue.
func MainWithEngine(m *testing.M) {
	requireGuest()
	serveIfWorker()
	var err error
	if compiled, _ := filepath.Glob(job.Files + "/*.policy"); len(compiled) > 0 {
		err = exec.Command("install", append([]string{"-D", "-m644", "-t", policies.Dir}, compiled...)...).Run()
	}
	if err == nil {
		err = startAgent(AgentCgroup)
	}
	if err != nil {
		log.Fatal(err)
	}
	os.Exit(m.Run())
}

func startAgent(in Cgroup) error {
	agent = exec.Command("cachebpf", "agent")
	kept, err := os.OpenFile(AgentLog, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	agent.Stderr = io.MultiWriter(os.Stderr, kept)
	if err := installed.StartAgent(agent, string(in)); err != nil {
		return err
	}
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		if err := api.Probe(); err == nil || time.Now().After(deadline) {
			return err
		}
	}
}

// StartAgent starts the agent again after StopAgent.
func StartAgent(tb testing.TB) {
	tb.Helper()
	StartAgentIn(tb, AgentCgroup)
}

// StartAgentIn is StartAgent in a cgroup that no earlier agent has been charged to.
func StartAgentIn(tb testing.TB, c Cgroup) {
	tb.Helper()
	Must(tb, startAgent(c))
}

// StopAgent ends the agent with a signal.
func StopAgent(tb testing.TB, signal syscall.Signal) {
	tb.Helper()
	Must(tb, agent.Process.Signal(signal))
	if err := agent.Wait(); signal != syscall.SIGKILL {
		Must(tb, err)
	}
}

// AgentPID is the process id of the running agent.
func AgentPID() int { return agent.Process.Pid }

// OnlyOn skips a test of what just one engine does.
func OnlyOn(tb testing.TB, engine string) {
	tb.Helper()
	if Engine() != engine {
		tb.Skipf("this is about the %s engine", engine)
	}
}

// Attachment is a policy on a cgroup, until the test ends.
type Attachment struct {
	Cgroup
	ID      string
	manager *attach.Manager
}

// Attach attaches a policy, or switches to it. Parameters come as names and values in turn.
func (c Cgroup) Attach(tb testing.TB, policy string, params ...string) Attachment {
	tb.Helper()
	a, err := c.TryAttach(tb, policy, params...)
	Must(tb, err)
	return a
}

// TryAttach is Attach for a policy that may be refused.
func (c Cgroup) TryAttach(tb testing.TB, policy string, params ...string) (Attachment, error) {
	tb.Helper()
	return c.tryRequest(tb, request.Request{Policy: policy, Params: pairs(params)})
}

// Control is Attach with cache controls in place of parameters. An empty policy keeps the present one, or gives auto.
func (c Cgroup) Control(tb testing.TB, policy string, controls ...string) Attachment {
	tb.Helper()
	a, err := c.tryRequest(tb, request.Request{Policy: policy, Controls: pairs(controls)})
	Must(tb, err)
	return a
}

func pairs(namesAndValues []string) map[string]string {
	values := map[string]string{}
	for pair := range slices.Chunk(namesAndValues, 2) {
		values[pair[0]] = pair[1]
	}
	return values
}

func (c Cgroup) tryRequest(tb testing.TB, asked request.Request) (Attachment, error) {
	tb.Helper()
	manager, err := attach.Open()
	Must(tb, err)
	a := Attachment{Cgroup: c, manager: manager}
	if a.ID, err = manager.Attach(record.Target{Cgroup: string(c)}, asked); err == nil {
		tb.Cleanup(func() { a.Detach(tb) })
	}
	return a, err
}

// Detach can be repeated.
func (a Attachment) Detach(tb testing.TB) {
	tb.Helper()
	Must(tb, a.TryDetach())
}

// TryDetach is Detach while the agent may be dying.
func (a Attachment) TryDetach() error { return a.manager.Detach(a.ID) }

// Stats also lets the portable engine catch up with all that has happened.
func (a Attachment) Stats(tb testing.TB) engine.Stats {
	tb.Helper()
	stats, err := a.manager.Stats(a.ID)
	Must(tb, err)
	return stats
}

// awake is Stats, and waits out an emulator that stalls the agent for so long that it seems stopped.
func (a Attachment) awake(tb testing.TB) engine.Stats {
	tb.Helper()
	stats := a.Stats(tb)
	for tries := Scaled(10, 100); tries > 0 && strings.Contains(stats.Reason, "does not answer"); tries-- {
		time.Sleep(time.Second)
		stats = a.Stats(tb)
	}
	return stats
}

// Active returns the counters of a policy that must still be deciding.
func (a Attachment) Active(tb testing.TB) engine.Stats {
	tb.Helper()
	stats := a.awake(tb)
	if stats.State != engine.Active {
		tb.Fatalf("the policy is %s: %s; %+v", stats.State, stats.Reason, stats)
	}
	return stats
}

// InForce is Active where the kernel may be making the evictions.
func (a Attachment) InForce(tb testing.TB) engine.Stats {
	tb.Helper()
	stats := a.awake(tb)
	if !stats.State.InForce() {
		tb.Fatalf("the policy is %s: %s", stats.State, stats.Reason)
	}
	return stats
}
