package lab

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

// A directory of VM tests that is not in the table would never run.
func TestEveryTestDirectoryIsASuite(t *testing.T) {
	files, err := filepath.Glob("../*/*_test.go")
	if err != nil || len(files) == 0 {
		t.Fatalf("found no tests: %v", err)
	}
	for _, file := range files {
		if name := filepath.Base(filepath.Dir(file)); name != "lab" && name != "manual" {
			if _, err := findSuite(name); err != nil {
				t.Errorf("%s: %v", file, err)
			}
		}
	}
}

func TestSelection(t *testing.T) {
	for s, want := range map[Selection]string{
		{Suite: "engine"}:                      "[engine on patched engine on stock]",
		{Suite: "demo", Kernel: job.Stock61}:   "[demo on stock-6.1]",
		{Suite: "harm", Short: true}:           "[harm on stock]",
		{Suite: "cluster"}:                     "[cluster on stock]",
		{Kernel: job.Stock}:                    "upgrade on stock bench on stock]",
		{Suite: "policies", EveryKernel: true}: "[policies on stock-latest policies on stock-6.18 policies on stock policies on stock-6.1]",
		{Suite: "engin"}:                       `unknown suite "engin"`,
		{Kernel: "debian"}:                     `unknown kernel "debian"`,
	} {
		if got := fmt.Sprint(s.runs()); !strings.Contains(got, want) {
			t.Errorf("%+v: got %s, want %s", s, got, want)
		}
	}
}
