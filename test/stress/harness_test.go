//go:build vm

// Package stress tries to break the engines: with memory pressure, churn, crashes
// and races. `make stress` runs it on the debug kernel, and `make test` runs its short form.
package stress

import (
	"iter"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

const (
	readSize = 128 << 10
	debugFS  = "/sys/kernel/debug/"
)

// began is earlier by what the tries before this one have taken, if there were any.
var began = func() time.Time {
	spent, _ := time.ParseDuration(os.Getenv(job.SpentVariable))
	return time.Now().Add(-spent)
}()

func TestMain(m *testing.M) {
	raceIfRacer()
	guest.MainWithEngine(m)
}

var must = guest.Must

// somePolicies yields mru and one other, and then the rest of the catalogue while there is time.
func somePolicies(t *testing.T) iter.Seq[string] {
	others := slices.DeleteFunc(policies.Names(), func(name string) bool { return name == "mru" })
	guest.Random(t).Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	return func(yield func(string) bool) {
		timeLeft := guest.Budget(30)
		for i, name := range append([]string{"mru"}, others...) {
			if i >= 2 && !timeLeft() || !yield(name) {
				return
			}
		}
	}
}

func mountDebugFS(t *testing.T) {
	if _, err := os.Stat(debugFS + "split_huge_pages"); err != nil {
		guest.Run(t, "mount", "-t", "debugfs", "debugfs", debugFS)
	}
}

// expectNoLeak has kmemleak look for lost memory when the test ends, on the kernel that has it.
func expectNoLeak(t *testing.T) {
	guest.ExpectFreed(t)
	if guest.Kernel() != job.Debug {
		return
	}
	mountDebugFS(t)
	t.Cleanup(func() {
		// It reports only what is five seconds old, and was the same in two scans.
		time.Sleep(5 * time.Second)
		for range 2 {
			guest.Write(t, debugFS+"kmemleak", "scan")
		}
		if report := guest.Read(t, debugFS+"kmemleak"); report != "" {
			t.Errorf("kmemleak has %d reports, which begin:\n%.3000s", strings.Count(report, "unreferenced object"), report)
			guest.Write(t, debugFS+"kmemleak", "clear")
		}
	})
}
