//go:build vm

package stress

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/engine/portable"
	"github.com/cachebpf/cachebpf/test/guest"
)

// The agent dies in an attach, a switch or a detach, and is started again, as systemd would.
func TestCrashOfTheAgent(t *testing.T) {
	guest.WithEachEngine(t, func(t *testing.T) {
		guest.OnlyOn(t, engine.Portable)
		guest.ExpectFreed(t)
		guest.StopAgent(t, syscall.SIGTERM)
		defer guest.StartAgent(t)
		guest.AtEachStep(t, []string{"cachebpf"}, func(crash *guest.Crash) {
			// An agent that has no socket yet fails a request, where systemd's would hold it.
			supervisor := exec.Command("sh", "-c", `trap 'kill $!; wait; exit' TERM; while :; do cachebpf agent & wait; done`)
			crash.Start(t, supervisor)
			defer func() { _, _ = supervisor.Process.Signal(syscall.SIGTERM), supervisor.Wait() }()

			cgroup := guest.NewCgroup(t, tightLimit)
			var a guest.Attachment
			for _, policy := range []string{"fifo", "noop"} {
				guest.Eventually(t, func() (err error) {
					a, err = cgroup.TryAttach(t, policy)
					return err
				})
			}
			guest.Eventually(t, func() error {
				if s := a.Stats(t); s.State != engine.Active {
					return fmt.Errorf("got %+v", s)
				}
				return nil
			})
			guest.Eventually(t, a.TryDetach)
			if portable.Store.Has(a.ID) {
				t.Error("its pins are left")
			}
		})
	})
}

// wiring is what install writes to, by path: a file's content, or a link's target.
func wiring(t *testing.T) map[string]string {
	files := map[string]string{}
	for _, root := range []string{"/etc/docker", "/etc/containerd", "/etc/systemd/system", "/usr/share/containers/oci", "/opt/nri"} {
		_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if target, linkErr := os.Readlink(path); linkErr == nil {
				files[path] = target
			} else if err == nil && !entry.IsDir() {
				files[path] = guest.Read(t, path)
			}
			return nil
		})
	}
	return files
}

func TestCrashOfInstall(t *testing.T) {
	guest.Write(t, "/etc/containerd/config.toml", "version = 2\n")
	command := func(verb string) *exec.Cmd {
		return exec.Command("cachebpf", verb, "docker", "podman", "containerd", "agent")
	}
	states := map[string]map[string]string{"uninstall": wiring(t)}
	guest.Output(t, command("install"))
	states["install"] = wiring(t)

	for _, verbs := range [][2]string{{"uninstall", "install"}, {"install", "uninstall"}} {
		from, to := verbs[0], verbs[1]
		t.Run(to, func(t *testing.T) {
			guest.AtEachStep(t, []string{"cachebpf"}, func(crash *guest.Crash) {
				guest.Output(t, command(from))
				doomed := command(to)
				crash.Start(t, doomed)
				_ = doomed.Wait()
				now := wiring(t)
				for path := range states["install"] {
					if now[path] != states[from][path] && now[path] != states[to][path] {
						t.Errorf("%s is neither the old file nor the new: %q", path, now[path])
					}
				}
				const daemonJSON, wrapper = "/etc/docker/daemon.json", "/etc/docker/cachebpf-runc"
				if now[daemonJSON] == states["install"][daemonJSON] && now[wrapper] == "" {
					t.Error("Docker's default runtime is missing")
				}
				guest.Output(t, command(to))
				if diff := cmp.Diff(states[to], wiring(t)); diff != "" {
					t.Errorf("after a second run (-want +got):\n%s", diff)
				}
			})
		})
	}
}
