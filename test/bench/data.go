package bench

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

// searchLimitPercent is how much of the tree the limit is.
const searchLimitPercent = 70

// plantTree makes the source trees a job's data.
func (h *Host) plantTree(job *workloads.Job) error {
	if len(h.Trees) == 0 {
		return errors.New("a search needs a source tree: give one with TREE=DIR")
	}
	dir := job.DataDir(h.Dir)
	if out, err := exec.Command("cp", append([]string{"-RH", "-t", dir, "--"}, h.Trees...)...).CombinedOutput(); err != nil {
		return fmt.Errorf("copy the tree: %w: %s", err, out)
	}
	err := filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			job.Bytes += (info.Size() + workloads.PageSize - 1) / workloads.PageSize * workloads.PageSize
		}
		return err
	})
	job.Limit = job.Bytes * searchLimitPercent / 100
	return err
}

// cloneStore links a LevelDB's tables, which never change, and copies its other files.
func cloneStore(from, to string) error {
	entries, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	err = os.MkdirAll(to, 0o755)
	for i := 0; i < len(entries) && err == nil; i++ {
		source, target := filepath.Join(from, entries[i].Name()), filepath.Join(to, entries[i].Name())
		var data []byte
		if filepath.Ext(source) == ".ldb" {
			err = os.Link(source, target)
		} else if data, err = os.ReadFile(source); err == nil {
			err = os.WriteFile(target, data, 0o644)
		}
	}
	return err
}
