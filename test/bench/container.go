package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/test/bench/op"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

// A container runs the workload program under an OCI runtime, with the host's programs as its image.
type container struct {
	workloads.Job
	id, cgroup string
	runtime    *exec.Cmd
	input      *os.File
	answers    *json.Decoder
}

func (h *Host) spec(c *container, data, policy, hint string) specs.Spec {
	args := append([]string{"/workload"}, c.Args...)
	if c.Standalone {
		args = append(slices.Clone(c.Args), "--hint="+hint)
	}
	setfcap := []string{"CAP_SETFCAP"}
	spec := specs.Spec{
		Version: "1.0.2",
		Root:    &specs.Root{Path: "root"},
		Process: &specs.Process{
			// A thread for each that may wait for the disk, and a heap that stays near its live size.
			Args: args, Cwd: "/data", Env: []string{"PATH=/usr/bin:/bin", "GOMAXPROCS=8", "GOGC=50"},
			// For root's id in a user namespace, where PostgreSQL runs
			Capabilities: &specs.LinuxCapabilities{Bounding: setfcap, Permitted: setfcap, Effective: setfcap},
			Rlimits:      []specs.POSIXRlimit{{Type: "RLIMIT_NOFILE", Hard: 1 << 17, Soft: 1 << 17}},
		},
		Mounts: []specs.Mount{
			{Destination: "/proc", Type: "proc", Source: "proc"},
			{Destination: "/dev", Type: "tmpfs", Source: "tmpfs"},
			{Destination: "/dev/shm", Type: "tmpfs", Source: "shm"},
			{Destination: "/workload", Type: "bind", Source: h.Workload, Options: []string{"bind", "ro"}},
			{Destination: "/data", Type: "bind", Source: data, Options: []string{"bind"}},
		},
		Linux: &specs.Linux{
			CgroupsPath: "/" + c.id,
			Namespaces:  []specs.LinuxNamespace{{Type: specs.PIDNamespace}, {Type: specs.MountNamespace}, {Type: specs.IPCNamespace}},
			Resources:   &specs.LinuxResources{Memory: &specs.LinuxMemory{Limit: new(c.startLimit())}},
		},
	}
	for _, dir := range []string{"/usr", "/bin", "/lib", "/lib64"} {
		if _, err := os.Stat(dir); err == nil {
			spec.Mounts = append(spec.Mounts, specs.Mount{Destination: dir, Type: "bind", Source: dir, Options: []string{"bind", "ro"}})
		}
	}
	if policy != "" {
		spec.Annotations = map[string]string{inject.KeyPolicy: policy}
		spec.Hooks = &specs.Hooks{
			CreateRuntime: []specs.Hook{h.hook(inject.CreateRuntime)},
			Poststop:      []specs.Hook{h.hook(inject.Poststop)},
		}
	}
	return spec
}

// hook has no timeout: a clock that counts instructions skips idle time, so
// minutes pass on it while the guest waits a second for the host's disk.
func (h *Host) hook(stage string) specs.Hook {
	hook := inject.Entry(h.cachebpf, stage)
	hook.Timeout = nil
	return hook
}

// startLimit has room for the program, where the job's limit is for the cache alone.
func (c *container) startLimit() int64 {
	if c.LimitsCache {
		return c.Limit + 8*workloads.MiB
	}
	return c.Limit
}

// start returns once the workload is ready for its first phase.
func (h *Host) start(ctx context.Context, job workloads.Job, bundle, data, policy, hint string) (*container, error) {
	c := &container{Job: job, id: fmt.Sprintf("cachebpf-bench-%d-%s", os.Getpid(), job.Name)}
	c.cgroup = filepath.Join(cgroup.Root, c.id)
	config, err := json.Marshal(h.spec(c, data, policy, hint))
	if err != nil {
		return nil, err
	}
	if err := errors.Join(os.MkdirAll(filepath.Join(bundle, "root"), 0o755), os.WriteFile(filepath.Join(bundle, "config.json"), config, 0o644)); err != nil {
		return nil, err
	}
	requests, input, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	// A job that runs beside another has little left to do when that one ends.
	_, _ = unix.FcntlInt(requests.Fd(), unix.F_SETPIPE_SZ, workloads.PageSize)
	c.runtime, c.input = exec.CommandContext(ctx, h.runtime, "run", "--bundle", bundle, c.id), input
	c.runtime.Stdin, c.runtime.Stderr = requests, os.Stderr
	c.runtime.Cancel = exec.Command(h.runtime, "kill", c.id, "KILL").Run
	answers, err := c.runtime.StdoutPipe()
	if err == nil {
		err = c.runtime.Start()
	}
	if requests.Close(); err != nil {
		return nil, errors.Join(err, input.Close())
	}
	c.answers = json.NewDecoder(answers)
	if _, err = c.mark(); err == nil {
		err = c.settleLimit()
	}
	if err != nil {
		return nil, errors.Join(err, c.stop())
	}
	return c, nil
}

func (c *container) settleLimit() error {
	// Swap would let a policy's baseline trade the program's memory for cache.
	if err := os.WriteFile(c.cgroup+"/memory.swap.max", []byte("0"), 0); err != nil && !errors.Is(err, os.ErrNotExist) && !errors.Is(err, os.ErrPermission) {
		return err
	}
	if !c.LimitsCache {
		return nil
	}
	stat, err := cgroup.MemoryStat(c.cgroup)
	if err != nil {
		return err
	}
	// The program grows a little once it works.
	const growth = workloads.MiB / 2
	c.Limit += int64(stat.Get("anon")+stat.Get("kernel")+stat.Get("shmem")) + growth
	return os.WriteFile(c.cgroup+"/memory.max", []byte(strconv.FormatInt(c.Limit, 10)), 0)
}

// mark waits until the operations so far are done.
func (c *container) mark() (phase op.Phase, err error) {
	if _, err = c.input.Write(op.Op{Kind: op.Mark}.Append(nil)); err == nil {
		err = c.answers.Decode(&phase)
	}
	if errors.Is(err, io.EOF) {
		err = errors.New("the workload ended")
	}
	phase.Ops *= c.UnitsPerOp
	return phase, err
}

func (c *container) stop() error {
	c.input.Close()
	return c.runtime.Wait()
}
