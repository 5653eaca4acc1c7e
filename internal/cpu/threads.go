package cpu

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
)

// HasThread reports whether a process, or "self", has a thread in a state: R runs or waits for a CPU, and D waits for a disk.
func HasThread(pid string, state byte) bool {
	threads, _ := filepath.Glob("/proc/" + pid + "/task/*/stat")
	return slices.ContainsFunc(threads, func(path string) bool {
		stat, _ := os.ReadFile(path)
		return bytes.Contains(stat, []byte{')', ' ', state, ' '})
	})
}
