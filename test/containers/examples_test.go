//go:build vm

package containers

import (
	"archive/tar"
	"bytes"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/test/guest"
)

const examples = "../../examples/"

func TestExamples(t *testing.T) {
	// Each container gets a file of its own, since a page belongs to the first that reads it.
	newDir := func() string { return filepath.Dir(guest.NewFile(t, guest.Dir(t), guest.MiB)) }
	searched, composed, file := newDir(), newDir(), guest.NewFile(t, guest.Dir(t), guest.MiB)
	t.Run("together", func(t *testing.T) {
		t.Run("docker and compose", func(t *testing.T) {
			t.Parallel()
			defer docker.run(t, "rm", "--force", "search", "compose-search-1")
			guest.Run(t, examples+"docker/search.sh", guest.Image, searched, "64m")
			guest.Run(t, "env", "IMAGE="+guest.Image, "DIR="+composed, "docker", "compose", "-f", examples+"compose/compose.yaml", "up", "--detach")
			for name, want := range map[string]struct{ policy, skip string }{"search": {"auto", ""}, "compose-search-1": {"mru", "32"}} {
				guest.Eventually(t, func() error {
					if s := expectPolicy(t, name, want.policy); s.Params["skip"] != want.skip || s.Hits+s.Misses < guest.MiB/guest.PageSize {
						return fmt.Errorf("got %+v", s)
					}
					return nil
				})
			}
		})
		t.Run("podman", func(t *testing.T) {
			t.Parallel()
			since := fmt.Sprint("@", time.Now().Unix())
			archive, err := exec.Command(examples+"podman/backup.sh", guest.Image, filepath.Dir(file)).Output()
			must(t, err)
			entries := tar.NewReader(bytes.NewReader(archive))
			for name := ""; name != filepath.Base(file); {
				header, err := entries.Next()
				must(t, err)
				name = filepath.Base(header.Name)
			}
			// It would have run without its policy, too.
			if log := guest.Run(t, "journalctl", "-t", "cachebpf", "--since", since); !strings.Contains(log, "attached auto") {
				t.Errorf("the journal has:\n%s", log)
			}
		})
	})
	expectNothingLeft(t)
}
