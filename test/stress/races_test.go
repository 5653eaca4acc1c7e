//go:build vm

package stress

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

// checkers are other people's programs that verify what they read.
var checkers = [][]string{
	{"fio", "--name=buffered", "--rw=randrw", "--bsrange=4k-128k"},
	{"fio", "--name=mapped", "--rw=randwrite", "--bs=16k", "--ioengine=mmap"},
	{"fio", "--name=direct", "--rw=randwrite", "--bs=64k", "--direct=1"},
	{"stress-ng", "--hdd=1", "--hdd-bytes=16m", "--hdd-opts=wr-rnd,rd-rnd", "--hdd-ops=512"},
	{"stress-ng", "--readahead=1", "--readahead-bytes=16m", "--readahead-ops=1024"},
	{"stress-ng", "--mmap=1", "--mmap-file", "--mmap-bytes=4m", "--mmap-ops=2"},
}

var checkerFlags = map[string][]string{
	"fio":       {"--size=16m", "--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0", "--unlink=1", "--thread"},
	"stress-ng": {"--verify", "--oomable", guest.Scaled("--timeout=5s", "--timeout=30s")},
}

// process is a program that runs in a lane.
type process struct {
	cmd    *exec.Cmd
	input  io.Closer
	output bytes.Buffer
	done   chan error
}

// A lane is a cgroup whose racer works in one file system.
type lane struct {
	guest.Cgroup
	dir        string
	attachment *guest.Attachment
	racer      *process
}

// race is the state of one engine's run.
type race struct {
	t      *testing.T
	random *rand.Rand
	parent lane
	lanes  []*lane
	// checker runs in checkerLane.
	checker     *process
	checkerLane *lane

	counts                map[string]int
	checked               int64
	evictions, byFallback uint64
}

func (r *race) start(l *lane, env []string, args ...string) *process {
	if guest.Kernel() == job.Debug && env != nil && r.random.IntN(3) == 0 {
		args = append([]string{"sh", "-c", `echo 1 >/proc/self/make-it-fail && exec "$0"`}, args...)
	}
	p := &process{cmd: l.Command(r.t, args[0], args[1:]...), done: make(chan error, 1)}
	p.cmd.Dir, p.cmd.Env, p.cmd.Stdout, p.cmd.Stderr = l.dir, append(os.Environ(), env...), &p.output, &p.output
	input, err := p.cmd.StdinPipe()
	must(r.t, err)
	must(r.t, p.cmd.Start())
	p.input = input
	go func() { p.done <- p.cmd.Wait() }()
	return p
}

func (r *race) finish(p *process) string {
	p.input.Close()
	if err := <-p.done; err != nil {
		r.t.Fatalf("%s in %s: %v\n%s", p.cmd, p.cmd.Dir, err, &p.output)
	}
	return strings.TrimSpace(p.output.String())
}

func (r *race) open(l *lane) {
	self, err := os.Executable()
	must(r.t, err)
	l.Cgroup = r.parent.Child(r.t, fmt.Sprint("lane-", r.random.Uint64()))
	r.setLimit(l)
	l.racer = r.start(l, []string{fmt.Sprint(racerVariable, "=", r.random.Uint64())}, self)
}

// close removes the cgroup with its policy still attached and its pages still cached.
func (r *race) close(l *lane) {
	checked, err := strconv.ParseInt(r.finish(l.racer), 10, 64)
	if must(r.t, err); r.checkerLane == l {
		r.finishChecker()
	}
	r.checked += checked
	r.account(l)
	l.Remove(r.t)
	r.detach(l)
}

func (r *race) finishChecker() {
	r.finish(r.checker)
	r.counts[r.checker.cmd.Args[0]]++
	r.checker, r.checkerLane = nil, nil
}

// account reads the counters of a policy that is about to go. A stalled vCPU
// can make any policy look slow, but nothing else may eject one.
func (r *race) account(l *lane) {
	if l.attachment == nil {
		return
	}
	s := l.attachment.Stats(r.t)
	r.evictions, r.byFallback = r.evictions+s.Evictions, r.byFallback+s.FallbackEvictions
	if s.Reason == engine.ReasonSlow {
		r.counts["ejected as slow"]++
	} else if s.State == engine.Ejected {
		r.t.Errorf("%s: %+v", l.Cgroup, s)
	}
}

func (r *race) attach(l *lane) {
	r.account(l)
	// auto changes policies by itself, and so races with everything.
	names := append(policies.Names(), slices.Repeat([]string{policies.Auto}, 6)...)
	l.attachment = new(l.Attach(r.t, names[r.random.IntN(len(names))]))
}

func (r *race) detach(l *lane) {
	if l.attachment != nil {
		l.attachment.Detach(r.t)
		l.attachment = nil
	}
}

// setLimit stays under what the racer's files need, and above what its programs do.
func (r *race) setLimit(l *lane) {
	l.Set(r.t, "memory.high", fmt.Sprint((24+r.random.IntN(24))*guest.MiB))
	l.Set(r.t, "memory.max", fmt.Sprint((48+r.random.IntN(16))*guest.MiB))
}

func (r *race) actions() map[string]func(*lane) {
	// These may fail, such as when there is nothing to reclaim.
	try := func(path, text string) { _ = os.WriteFile(path, []byte(text), 0) }
	actions := map[string]func(*lane){
		"attach or switch": r.attach,
		"switch twice":     func(l *lane) { r.attach(l); r.attach(l) },
		"detach":           func(l *lane) { r.account(l); r.detach(l) },
		"attach above":     func(*lane) { r.attach(&r.parent) },
		"detach above":     func(*lane) { r.account(&r.parent); r.detach(&r.parent) },
		"remove cgroup":    func(l *lane) { r.close(l); r.open(l); r.attach(l) },
		"change limit":     r.setLimit,
		"memory.reclaim":   func(l *lane) { try(string(l.Cgroup)+"/memory.reclaim", "8M") },
		"drop_caches":      func(*lane) { guest.Write(r.t, "/proc/sys/vm/drop_caches", "3") },
		"compact":          func(*lane) { guest.Write(r.t, "/proc/sys/vm/compact_memory", "1") },
		"split": func(l *lane) {
			try(debugFS+"split_huge_pages", fmt.Sprintf("%s/%s,0x0,0x%x", l.dir, racerFile(1), filePages))
		},
		"switch LRU": func(*lane) { guest.Write(r.t, "/sys/kernel/mm/lru_gen/enabled", []string{"y", "n"}[r.random.IntN(2)]) },
		"kill agent": func(*lane) { guest.StopAgent(r.t, syscall.SIGKILL); guest.StartAgent(r.t) },
	}
	maps.Copy(actions, r.setUps())
	return actions
}

func (r *race) run(until time.Time) {
	actions := r.actions()
	names := slices.Sorted(maps.Keys(actions))
	// Each action comes once in a turn, so even the short form has them all.
	for turn := 0; (turn == 0 || time.Now().Before(until)) && !r.t.Failed(); turn++ {
		for _, i := range r.random.Perm(len(names)) {
			l := r.lanes[r.random.IntN(len(r.lanes))]
			checker := checkers[r.random.IntN(len(checkers))]
			if r.checker == nil {
				r.checker, r.checkerLane = r.start(l, nil, slices.Concat(checker, checkerFlags[checker[0]])...), l
			} else if len(r.checker.done) > 0 {
				r.finishChecker()
			}
			actions[names[i]](l)
			r.counts[names[i]]++
			time.Sleep(time.Duration(r.random.IntN(1000)) * time.Millisecond)
		}
	}
}

func overlay(t *testing.T) string {
	dir := t.TempDir()
	guest.Run(t, "mount", "-t", "overlay", "-o", fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s", guest.Dir(t), guest.Dir(t), guest.Dir(t)), "overlay", dir)
	t.Cleanup(func() { guest.Run(t, "umount", dir) })
	return dir
}

// The races come last, and take what is left of the time.
func TestRaces(t *testing.T) {
	engines := 1
	if guest.Engine() == engine.Kernel {
		engines = guest.Scaled(1, 2)
	}
	share := max(time.Until(began.Add(guest.StressTime())), guest.StressTime()/3, 20*time.Second) / time.Duration(engines)
	guest.WithEachEngine(t, func(t *testing.T) {
		until := time.Now().Add(share)
		expectNoLeak(t)
		mountDebugFS(t)
		guest.SetMGLRU(t, true)
		guest.Swap(t)
		if guest.Kernel() == job.Debug {
			failAllocations(t, 10)
		}
		r := &race{t: t, random: guest.Random(t), counts: map[string]int{}}
		for _, dir := range []string{guest.Dir(t), guest.XFS(t), overlay(t)} {
			r.lanes = append(r.lanes, &lane{dir: dir})
		}
		r.parent.Cgroup = guest.NewCgroup(t, 128*guest.MiB)
		for _, l := range r.lanes {
			r.open(l)
			r.attach(l)
		}
		r.run(until)
		// All racers end first. With the agent's work for them, they leave the last checker little of an emulator's time.
		for _, l := range r.lanes {
			l.racer.input.Close()
		}
		for _, l := range r.lanes {
			r.close(l)
		}
		t.Logf("the racers checked %d MiB; policies evicted %d pages, and the kernel %d; %v", r.checked>>20, r.evictions, r.byFallback, r.counts)
		if r.checked == 0 || r.evictions == 0 {
			t.Error("nothing was put to the test")
		}
	})
}
