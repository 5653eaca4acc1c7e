//go:build vm

package bench_test

import (
	"os"
	"regexp"
	"testing"

	"github.com/cachebpf/cachebpf/internal/config"
	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

func TestMain(m *testing.M) { guest.Main(m) }

// The guest stands for a user's host.
func TestOnAHost(t *testing.T) {
	const mglru = "/sys/kernel/mm/lru_gen/enabled"
	data, out, before := guest.Dir(t), t.TempDir(), guest.Read(t, mglru)
	guest.Run(t, job.Files+"/bench", "--filter=growth-1x", "--repeat=1", "--host="+data, "--out="+out)

	// 20,000 reads of a page, of which two in three miss, are 52 MiB.
	results := guest.Read(t, out+"/growth-1x.jsonl")
	if runs := regexp.MustCompile(`"read_bytes":5\d{7},"(written_bytes|cpu_seconds)"`).FindAllString(results, -1); len(runs) != 5 {
		t.Errorf("want two baselines and three policies that read 50 to 60 MB, got:\n%s", results)
	}
	if page := guest.Read(t, out+"/README.md"); !regexp.MustCompile(`\| growth-1x \| .lhd. \| \+\d`).MatchString(page) {
		t.Errorf("the page lacks the policies' costs:\n%s", page)
	}
	left, _ := os.ReadDir(data)
	if _, err := os.Stat(config.Path); err == nil || len(left) > 0 || guest.Read(t, mglru) != before {
		t.Errorf("the host is not as it was: %v is left, and the config gives %v", left, err)
	}
}
