//go:build vm

package containers

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/test/guest"
)

// bundle is a container for runc or crun alone, which start many times faster
// than Docker does. It goes through cachebpf-runc, as Docker's containers do.
type bundle struct {
	id, dir string
	spec    specs.Spec
}

const ran = "the workload ran"

// newBundle takes annotations as KEY=VALUE, without "cachebpf.".
func newBundle(t *testing.T, annotations ...string) *bundle {
	t.Helper()
	b := &bundle{dir: guest.Dir(t)}
	b.id = filepath.Base(b.dir) + ".x" // bpffs takes no dots in names, but runc does.
	for _, dir := range []string{"rootfs/proc", "rootfs/dev"} {
		must(t, os.MkdirAll(filepath.Join(b.dir, dir), 0o755))
	}
	guest.Write(t, b.dir+"/rootfs/busybox", "")
	b.spec = specs.Spec{
		Version: "1.0.2",
		Root:    &specs.Root{Path: "rootfs"},
		Process: &specs.Process{Cwd: "/", Args: []string{"/busybox", "echo", ran}},
		Mounts: []specs.Mount{
			{Destination: "/proc", Type: "proc", Source: "proc"},
			{Destination: "/dev", Type: "tmpfs", Source: "tmpfs"},
			{Destination: "/busybox", Type: "bind", Source: "/usr/bin/busybox", Options: []string{"bind"}},
		},
		Annotations: map[string]string{},
		Linux: &specs.Linux{
			CgroupsPath: "/" + b.id,
			Resources:   &specs.LinuxResources{Memory: &specs.LinuxMemory{Limit: new(int64(limit))}},
			Namespaces:  []specs.LinuxNamespace{{Type: specs.PIDNamespace}, {Type: specs.MountNamespace}},
		},
	}
	for _, annotation := range annotations {
		key, value, _ := strings.Cut(annotation, "=")
		b.spec.Annotations["cachebpf."+key] = value
	}
	return b
}

// command returns the wrapper's command line, with the container's id at its end.
func (b *bundle) command(t *testing.T, runtime string, args ...string) *exec.Cmd {
	t.Helper()
	spec, err := json.Marshal(b.spec)
	must(t, err)
	guest.Write(t, b.dir+"/config.json", string(spec))
	cmd := exec.Command("cachebpf-runc", slices.Concat([]string{"--cachebpf-runtime=" + runtime, "--root", b.dir + "/state"}, args, []string{b.id})...)
	cmd.Dir = b.dir
	return cmd
}

// create leaves the container just short of its first instruction.
func (b *bundle) create(t *testing.T) {
	t.Helper()
	must(t, b.command(t, "crun", "create").Run())
}

func (b *bundle) delete(t *testing.T) {
	t.Helper()
	guest.Output(t, b.command(t, "crun", "delete", "--force"))
}

// after makes cmd run after a shell script, in a mount namespace of their own.
func after(script string, cmd *exec.Cmd) *exec.Cmd {
	wrapped := exec.Command("sh", append([]string{"-ec", script + "\nexec \"$@\"", "sh"}, cmd.Args...)...)
	wrapped.Dir, wrapped.SysProcAttr = cmd.Dir, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	return wrapped
}

func hook(stage, state string) *exec.Cmd {
	cmd := exec.Command("cachebpf", "hook", stage)
	cmd.Stdin = strings.NewReader(state)
	return cmd
}

func TestBadInputIsRefused(t *testing.T) {
	for _, c := range []struct {
		runtime, annotations, config, cause, fix string
	}{
		{"runc", "policy=../../tmp/mru", "", "unknown policy", "use one of"},
		{"crun", "policy=mru param.skip=-1", "", "parameter skip is", "from 0 to"},
		{"crun", "policy=mru param.skp=1", "", "unknown parameter", `did you mean "skip"`},
		{"crun", "polcy=mru", "", "unknown annotation", `did you mean "cachebpf.policy"`},
		{"crun", "policy=mru", "allowed_policies = ['lru']", "not allowed", "use one of [lru]"},
		{"crun", "policy=mru", "\nengin = 'auto'", "config.toml: line 2", `did you mean "engine"`},
	} {
		setConfig(t, c.config)
		expectFailure(t, newBundle(t, strings.Fields(c.annotations)...).command(t, c.runtime, "run"), c.cause, c.fix)
	}
	expectFailure(t, hook("createRuntime", `{"id": "c", "pid": `), "malformed container state", "OCI state on standard input")
	expectNothingLeft(t)
}

// On a host where no policy can be had, a container that asks for one is refused,
// one with on-error=continue starts, and one that asks for none notices nothing.
func TestUnfitHosts(t *testing.T) {
	for _, c := range []struct {
		name, cause, fix string
		command          func(*testing.T, *bundle) *exec.Cmd
	}{
		{"cgroup v1", "uses cgroup v1", "systemd.unified_cgroup_hierarchy=1", onCgroupV1},
		{"rootless", "rootless runtime", "run the container as root", rootless},
		{"no engine", "no kernel engine", "no portable engine", withoutBTF},
		{"full /run", "no space left", "free some space in /run", withFullRun},
	} {
		t.Run(c.name, func(t *testing.T) {
			expectFailure(t, c.command(t, newBundle(t, "policy=mru")), c.cause, c.fix)
			tolerant := newBundle(t, "policy=mru", "on-error=continue")
			for _, b := range []*bundle{tolerant, newBundle(t)} {
				if out := guest.Output(t, c.command(t, b)); out != ran {
					t.Errorf("with %v, the container printed %q", b.spec.Annotations, out)
				}
			}
			expectLogged(t, tolerant.id, c.cause)
		})
	}
	expectNothingLeft(t)
}

// onCgroupV1 lays out /sys/fs/cgroup as such a host does. The controllers stay
// bound to v2, so the one hierarchy is a named one, like systemd's there.
// Each gets a name of its own, since Linux refuses one that it is still freeing.
func onCgroupV1(t *testing.T, b *bundle) *exec.Cmd {
	b.spec.Linux.Resources = nil
	return after(`umount -l /sys/fs/cgroup; mount -t tmpfs tmpfs /sys/fs/cgroup; mkdir /sys/fs/cgroup/lab
		mount -t cgroup -o none,name=lab$$ cgroup /sys/fs/cgroup/lab`, b.command(t, "crun", "--cgroup-manager=disabled", "run"))
}

func rootless(t *testing.T, b *bundle) *exec.Cmd {
	const nobody = 65534
	linux := b.spec.Linux
	linux.Resources, linux.CgroupsPath = nil, ""
	linux.Namespaces = append(linux.Namespaces, specs.LinuxNamespace{Type: specs.UserNamespace})
	linux.UIDMappings = []specs.LinuxIDMapping{{HostID: nobody, Size: 1}}
	linux.GIDMappings = linux.UIDMappings
	cmd := b.command(t, "runc", "run")
	guest.Run(t, "chown", "-R", fmt.Sprint(nobody, ":", nobody), b.dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	return cmd
}

// withoutBTF hides what either engine needs of the kernel.
func withoutBTF(t *testing.T, b *bundle) *exec.Cmd {
	return after("mount -t tmpfs tmpfs /sys/kernel/btf", b.command(t, "crun", "run"))
}

func withFullRun(t *testing.T, b *bundle) *exec.Cmd {
	return after(fmt.Sprintf("mkdir -p %[1]s; mount -t tmpfs -o size=4k tmpfs %[1]s; echo >%[1]s/filler", record.Dir), b.command(t, "crun", "run"))
}

func TestPoststopLateTwiceOrNever(t *testing.T) {
	b := newBundle(t, "policy=mru")
	poststop := func() {
		guest.Output(t, hook("poststop", fmt.Sprintf(`{"id": %q, "status": "stopped"}`, b.id)))
	}
	// A runtime that is killed runs no hook, and forgets the container. The agent may notice that at any time.
	lose := func(s status) {
		expectEveryKindHeld(t)
		guest.Cgroup(s.Cgroup).Remove(t)
		must(t, os.RemoveAll(b.dir+"/state"))
	}

	b.create(t)
	lose(expectPolicy(t, b.id, "mru"))
	b.spec.Annotations["cachebpf.policy"] = "lru"
	b.create(t)
	poststop()
	lose(expectPolicy(t, b.id, "lru"))

	if left := report(t, "status"); len(left) > 0 {
		t.Errorf("status shows %+v", left)
	}
	expectNothingLeft(t)
	poststop()
	poststop()
	expectNothingLeft(t)
}

// NRI hands the hook its choice in this way.
func TestChoiceInTheHooksArguments(t *testing.T) {
	b := newBundle(t, "policy=mru")
	b.spec.Hooks = &specs.Hooks{CreateRuntime: []specs.Hook{{
		Path: "/usr/local/bin/cachebpf",
		Args: []string{"cachebpf", "hook", "createRuntime", "--name=shop/db-0/db", "--annotation=cachebpf.policy=fifo"},
	}}}
	b.create(t)
	expectPolicy(t, "shop/db-0/db", "fifo")
	b.delete(t)
	expectNothingLeft(t)
}
