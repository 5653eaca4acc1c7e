//go:build vm

package containers

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

// Nothing but controls is asked for, and their paths are the container's: in a volume, in the image, and written over it.
func TestControlsAlone(t *testing.T) {
	const workload = `cat /work/index /work/log.wal /usr/bin/rg >/dev/null; dd if=/dev/zero of=/scratch bs=1M count=4 conv=fsync; : >/work/done; exec sleep 1000`
	t.Run("together", func(t *testing.T) {
		for _, c := range []cli{docker, podman} {
			t.Run(c[0], func(t *testing.T) {
				t.Parallel()
				dir, name := guest.Dir(t), "controlled-"+c[0]
				must(t, os.Rename(guest.NewFile(t, dir, 2*guest.MiB), dir+"/index"))
				must(t, os.Rename(guest.NewFile(t, dir, 8*guest.MiB), dir+"/log.wal"))
				c.run(t, "run", "--detach", "--name", name, "--network", "none", "--volume", dir+":/work",
					"--annotation", "cachebpf.keep=/work/index", "--annotation", "cachebpf.drop=/{scratch,work/*.wal},/usr/bin/rg,/absent",
					"--annotation", "cachebpf.max-cache=256Mi", "--annotation", "cachebpf.readahead=auto", guest.Image, "sh", "-c", workload)
				defer c.run(t, "kill", name)
				guest.Eventually(t, func() error {
					if _, err := os.Stat(dir + "/done"); err != nil || guest.ResidentShare(t, dir+"/log.wal") > 0.1 {
						return fmt.Errorf("the log is cached, or has not been read: %w", err)
					}
					return nil
				})
				guest.Eventually(t, func() error {
					s := expectPolicy(t, name, "auto")
					if e := s.Enforcement; s.Controls["max-cache"] != "256Mi" || s.Controls["readahead"] != "auto" || e.MaxCacheBytes != 256*guest.MiB ||
						e.KeptBytes != 2*guest.MiB || !slices.Equal(e.Unmatched, []string{"drop=/absent"}) || s.CachedBytes > 5*guest.MiB {
						return fmt.Errorf("got %+v", s)
					}
					return nil
				})
				type file struct{ Path, Rule string }
				var files []file
				must(t, json.Unmarshal([]byte(guest.Run(t, "cachebpf", "files", "--json", name)), &files))
				if !slices.Contains(files, file{"/work/index", "keep=/work/index"}) {
					t.Errorf("got %+v", files)
				}
			})
		}
	})
	expectNothingLeft(t)
}
