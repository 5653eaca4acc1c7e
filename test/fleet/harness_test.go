//go:build vm

// Package fleet follows the recipes, and tests what operators build on: Prometheus, systemd and the Go package.
package fleet

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
	"github.com/cachebpf/cachebpf/test/manual"
)

func TestMain(m *testing.M) { guest.Main(m) }

// follow runs a block of the recipes, unchanged.
func follow(t *testing.T, name string) string {
	t.Helper()
	return guest.Shell(t, manual.Block(t, job.Repo+"/docs/recipes.md", "test/fleet: "+name))
}

func statuses(t *testing.T, targets ...string) (list []attach.Status) {
	t.Helper()
	guest.Must(t, json.Unmarshal([]byte(guest.Run(t, "cachebpf", append([]string{"status", "--json"}, targets...)...)), &list))
	return list
}

func awaitNoPolicy(t *testing.T) {
	t.Helper()
	guest.Eventually(t, func() error {
		if left := statuses(t); len(left) > 0 {
			return fmt.Errorf("still attached: %+v", left)
		}
		return nil
	})
}
