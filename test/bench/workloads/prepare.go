package workloads

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

const planFile = "workload.json"

// DataDir is where a prepared job's data is.
func (j Job) DataDir(dir string) string { return filepath.Join(dir, j.Name) }

// OpsFile holds the operations of a repeat. Phase 0 warms the cache, and 1 is measured.
func (j Job) OpsFile(dir string, repeat, phase int) string {
	return filepath.Join(dir, fmt.Sprintf("%s.%d.%d.ops", j.Name, repeat, phase))
}

// Prepare writes all that a run of the workload needs to dir. Each repeat has its own seed.
func (w Workload) Prepare(dir string, repeats int) error {
	for i := range w.Jobs {
		job := &w.Jobs[i]
		if err := os.MkdirAll(job.DataDir(dir), 0o755); err != nil {
			return err
		}
		job.UnitsPerOp = 1
		generate, err := job.prepare(job, job.DataDir(dir))
		if err != nil {
			return fmt.Errorf("prepare %s: %w", job.Name, err)
		}
		for repeat := range repeats {
			warm, measured := generate(rand.New(rand.NewPCG(uint64(repeat), 0)))
			if err := errors.Join(writeOps(job.OpsFile(dir, repeat, 0), warm), writeOps(job.OpsFile(dir, repeat, 1), measured)); err != nil {
				return err
			}
		}
	}
	plan, err := json.Marshal(w)
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, planFile), plan, 0o644)
}

// Load reads what Prepare has written.
func Load(dir string) (w Workload, err error) {
	plan, err := os.ReadFile(filepath.Join(dir, planFile))
	if err == nil {
		err = json.Unmarshal(plan, &w)
	}
	return w, err
}

func writeOps(path string, ops []op.Op) error { return os.WriteFile(path, encode(ops), 0o644) }

func encode(ops []op.Op) []byte {
	data := make([]byte, 0, len(ops)*op.Bytes)
	for _, o := range ops {
		data = o.Append(data)
	}
	return data
}
