package bench

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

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

// cloneStore links the programs and the sorted tables, which never change, and copies all else.
func cloneStore(from, to string) error {
	return fs.WalkDir(os.DirFS(from), ".", func(path string, entry fs.DirEntry, err error) error {
		source, target := filepath.Join(from, path), filepath.Join(to, path)
		switch {
		case err != nil:
			return err
		case entry.IsDir():
			return os.MkdirAll(target, 0o750)
		case filepath.Ext(path) == ".ldb" || filepath.Ext(path) == ".sst" || strings.HasPrefix(path, workloads.ProgramsDir):
			return os.Link(source, target)
		}
		return copyFile(source, target)
	})
}

func copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := os.Create(to)
	if err != nil {
		return err
	}
	_, err = io.Copy(target, source)
	return errors.Join(err, target.Close())
}

// ownPrograms lists the programs and libraries in a job's data.
func ownPrograms(data string) (files []string) {
	for _, pattern := range []string{"*", "bin/*", "lib/*"} {
		paths, _ := filepath.Glob(filepath.Join(data, workloads.ProgramsDir, pattern)) // The patterns are valid.
		for _, path := range paths {
			if info, err := os.Stat(path); err == nil && !info.IsDir() {
				files = append(files, path)
			}
		}
	}
	return files
}
