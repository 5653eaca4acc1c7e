//go:build privileged

package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cachebpf/cachebpf/internal/advice/recording"
)

func TestAdviseOnATrace(t *testing.T) {
	path := filepath.Join(t.TempDir(), "loop.txt")
	var loop strings.Builder
	for block := range 900 {
		fmt.Fprintln(&loop, block)
	}
	if err := os.WriteFile(path, []byte(strings.Repeat(loop.String(), 10)), 0o644); err != nil {
		t.Fatal(err)
	}
	if _, stderr, status := runLine("advise " + path); status != 2 || !strings.Contains(stderr, "--pages") {
		t.Errorf("with no size: status %d, %s", status, stderr)
	}
	if _, stderr, status := runLine("advise --pages 600 --engine stock " + path); status != 2 || !strings.Contains(stderr, "kernel or portable") {
		t.Errorf("with an unknown engine: status %d, %s", status, stderr)
	}
	stdout, stderr, status := runLine("advise --pages 600 --plot " + path + ".SVG " + path)
	if _, err := os.Stat(path + ".SVG"); err != nil || status != 0 || !strings.Contains(stdout, "--annotation cachebpf.policy=") || !strings.Contains(stdout, "optimal") {
		t.Errorf("%v, status %d:\n%s%s", err, status, stdout, stderr)
	}
}

// BenchmarkAdvise runs the command on a recording of ten million skewed reads, through a cache of 400 MiB.
func BenchmarkAdvise(b *testing.B) {
	const reads, pages, cached = 10_000_000, 1 << 20, 100_000
	file, err := os.Create(filepath.Join(b.TempDir(), "zipf.rec"))
	if err != nil {
		b.Fatal(err)
	}
	w, err := recording.NewWriter(file, recording.Header{Sample: 1, PageBytes: 4096})
	zipf, insertedAt, inserts := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 100, pages-1), make([]int32, pages), int32(cached)
	for i := 0; i < reads && err == nil; i++ {
		page := uint32(zipf.Uint64())
		if inserts-insertedAt[page] >= cached {
			inserts++
			insertedAt[page] = inserts
			w.Page(recording.Insert, 0, 1, page)
		}
		if w.Page(recording.Read, 0, 1, page); i%100_000 == 0 {
			w.Measure(recording.Gauge{Limit: cached * 4096, Used: cached * 4096, Cached: cached * 4096})
			err = w.Flush()
		}
	}
	self, selfErr := os.Executable()
	if err := errors.Join(err, selfErr, w.Close(), file.Close()); err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		advise := exec.Command(self, "advise", file.Name())
		advise.Env = append(os.Environ(), asCommand+"=1")
		if out, err := advise.CombinedOutput(); err != nil {
			b.Fatalf("%v: %s", err, out)
		}
		b.ReportMetric((advise.ProcessState.UserTime() + advise.ProcessState.SystemTime()).Seconds(), "s-CPU")
		b.ReportMetric(float64(advise.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)/1024, "MiB-peak")
	}
}
