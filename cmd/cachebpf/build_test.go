//go:build privileged

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/test/manual"
)

const asCommand = "CACHEBPF_TEST_AS_COMMAND"

// TestMain lets a shell run this test's binary as cachebpf.
func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	os.Exit(m.Run())
}

// test/policies follows the last step, which needs a guest.
func TestTutorial(t *testing.T) {
	const tutorial = "../../docs/custom-policies.md"
	self, err := os.Executable()
	clone := t.TempDir()
	if err == nil {
		err = os.CopyFS(filepath.Join(clone, "examples"), os.DirFS("../../examples"))
	}
	if err != nil {
		t.Fatal(err)
	}
	steps := exec.Command("bash", "-ec", `sudo() { "$@"; }; cachebpf() { "$0" "$@"; }; `+
		manual.Block(t, tutorial, "tutorial: build")+manual.Block(t, tutorial, "tutorial: simulate"), self)
	steps.Dir, steps.Env = clone, append(os.Environ(), asCommand+"=1")
	out, err := steps.CombinedOutput()
	t.Logf("%s", out)
	if err != nil || !strings.Contains(string(out), "portable engine: compiled and verified") {
		t.Fatalf("the steps ended with %v", err)
	}
	ratio := func(policy string) float64 {
		row := regexp.MustCompile(`(?m)^` + policy + ` .* ([\d.]+)%$`).FindSubmatch(out)
		if row == nil {
			t.Fatalf("no row for %s", policy)
		}
		percent, _ := strconv.ParseFloat(string(row[1]), 64) // They are digits.
		return percent
	}
	if ratio("clock") < ratio("fifo")+5 || ratio("clock") > ratio("optimal") {
		t.Error("want clock well ahead of fifo, and behind optimal")
	}
}

func TestBuildShowsFaultsAtTheirLines(t *testing.T) {
	const source = `#include <cachebpf.h>
%s
CACHEBPF_TABLE(counts, u64, 1024);
static void added(cachebpf_folio folio)
{
	%s
}
CACHEBPF_POLICY(.folio_added = added);
`
	const about = `CACHEBPF_ABOUT("a", "b", "c");`
	for name, c := range map[string]struct{ about, body, want string }{
		"compiler": {about, "missing(folio);", "faulty.bpf.c:6:"},
		"verifier": {about, "*counts_at(cachebpf_folio_index(folio)) += 1;", "faulty.bpf.c:6: the verifier rejects this"},
		"no about": {"", "", "lacks CACHEBPF_ABOUT"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			file := filepath.Join(dir, "faulty.bpf.c")
			if err := os.WriteFile(file, fmt.Appendf(nil, source, c.about, c.body), 0o644); err != nil {
				t.Fatal(err)
			}
			_, stderr, status := runLine("build " + file + " -o " + dir)
			t.Log(stderr)
			if status != exitFailure || !strings.Contains(stderr, c.want) {
				t.Errorf("got status %d, want a failure with %q", status, c.want)
			}
			if left, _ := filepath.Glob(filepath.Join(dir, "*.policy")); left != nil {
				t.Errorf("it wrote %s", left)
			}
		})
	}
}
