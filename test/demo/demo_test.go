//go:build vm

// Package demo is `make demo`: it searches a source tree again and again in a
// container that can cache only part of it, and compares what is read from disk.
package demo

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"text/tabwriter"

	"github.com/cachebpf/cachebpf/test/guest"
	"github.com/cachebpf/cachebpf/test/lab/job"
)

const (
	passes       = 3
	limitPercent = 70
	// diskIOPS are those of a cloud volume.
	diskIOPS = 3000

	maxRatio     = 0.55
	maxAutoRatio = 0.75
	// Classic LRU by itself sometimes keeps a part of the tree, and has read as little as 0.55 of it in a pass.
	maxClassicRatio  = 0.9
	maxFallbackShare = 0.05 // on the kernel engine
)

func TestMain(m *testing.M) { guest.Main(m) }

func TestDemo(t *testing.T) {
	files, size := treeSize(t)
	limit := size * limitPercent / 100
	fmt.Printf("ripgrep searches %d files of Linux (%.0f MiB) %d times, in a container limited to %.0f MiB.\n",
		files, mib(size), passes, mib(limit))
	fmt.Printf("Kernel: %s (%s). Engine: %s.\n", guest.Read(t, "/proc/sys/kernel/osrelease"), guest.Kernel(), guest.Engine())

	for _, runtime := range []string{"docker", "podman"} {
		t.Run(runtime, func(t *testing.T) {
			classic := search(t, runtime, limit, setting{name: "classic LRU"})
			mglru := search(t, runtime, limit, setting{name: "MGLRU", mglru: true})
			mru := search(t, runtime, limit, setting{name: "mru", mglru: true, policy: "mru"})
			auto := search(t, runtime, limit, setting{name: "auto", mglru: true, policy: "auto"})
			printTable(t, runtime, classic, mglru, auto, mru)
			compareAuto(t, auto, mglru)
			compare(t, mru, classic, mglru)
		})
	}
}

// treeSize counts whole pages, as the cache does.
func treeSize(t *testing.T) (files int, size int64) {
	err := filepath.WalkDir(job.Tree, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		files++
		size += (info.Size() + guest.PageSize - 1) / guest.PageSize * guest.PageSize
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return files, size
}

func printTable(t *testing.T, runtime string, results ...result) {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', tabwriter.AlignRight)
	fmt.Fprintf(table, "\n%s: MiB read from disk\t", runtime)
	for pass := range passes {
		fmt.Fprintf(table, "pass %d\t", pass+1)
	}
	for _, r := range results {
		fmt.Fprintf(table, "\n%s\t", r.name)
		for _, read := range r.read {
			fmt.Fprintf(table, "%.1f\t", mib(read))
		}
	}
	fmt.Fprint(table, "\n\n")
	if err := table.Flush(); err != nil {
		t.Fatal(err)
	}
}

// compareAuto goes by the last pass: auto sees the loop only in the second.
func compareAuto(t *testing.T, auto, kernel result) {
	s, ratio := auto.status, float64(auto.read[passes-1])/float64(kernel.read[passes-1])
	fmt.Printf("auto chose %s, and its last pass reads %.3f of what %s reads.\n", s.Chosen, ratio, kernel.name)
	fmt.Printf("It puts its saving at %.1f MiB; the two runs differ by %.1f.\n", mib(s.SavedBytes), mib(kernel.readAfterFirstPass()-auto.readAfterFirstPass()))
	if ratio > maxAutoRatio || s.SavedBytes <= 0 || !auto.foundOnly(kernel.found[0]) {
		t.Errorf("want at most %.2f, a saving and the same search results, got %+v", maxAutoRatio, auto)
	}
}

// compare prints the verdict, and fails the test where mru misses a target.
func compare(t *testing.T, mru, classic, mglru result) {
	identical := mru.foundOnly(mru.found[0])
	baselines, limits := []result{classic, mglru}, []float64{maxClassicRatio, maxRatio}
	for i, baseline := range baselines {
		identical = identical && baseline.foundOnly(mru.found[0])
		ratio := float64(mru.readAfterFirstPass()) / float64(baseline.readAfterFirstPass())
		fmt.Printf("After the first pass, mru reads %.3f of what %s reads.\n", ratio, baseline.name)
		if baseline.readAfterFirstPass() == 0 || ratio > limits[i] {
			t.Errorf("want at most %.2f", limits[i])
		}
	}

	if identical {
		fmt.Println("The search results are identical.")
	} else {
		t.Errorf("the search results differ: %v, %v", mru, baselines)
	}

	s := mru.status
	if s.Policy != "mru" || s.Engine != guest.Engine() || s.State != "active" || s.Evictions == 0 {
		t.Fatalf("want mru active and evicting on the %s engine, got %+v", guest.Engine(), s)
	}
	share := float64(s.FallbackEvictions) / float64(s.Evictions+s.FallbackEvictions)
	fmt.Printf("%.1f%% of the evictions came from the fallback.\n\n", 100*share)
	if s.Engine == "kernel" && share >= maxFallbackShare {
		t.Errorf("want under %.0f%%", 100*maxFallbackShare)
	}
}

func mib(bytes int64) float64 { return float64(bytes) / guest.MiB }
