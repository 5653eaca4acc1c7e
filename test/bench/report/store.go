// Package report keeps the benchmark's results, and makes tables and plots of them.
package report

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"

	"github.com/cachebpf/cachebpf/test/bench"
)

const extension = ".jsonl"

// Save replaces one workload's results in dir.
func Save(dir, workload string, results []bench.Result) error {
	var lines bytes.Buffer
	for _, result := range results {
		if err := json.NewEncoder(&lines).Encode(result); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return renameio.WriteFile(filepath.Join(dir, workload+extension), lines.Bytes(), 0o644)
}

func load(dir string) (all runs, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) != extension {
			continue
		}
		data, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		if err != nil {
			return nil, err
		}
		for lines := json.NewDecoder(bytes.NewReader(data)); lines.More(); {
			var result bench.Result
			if err := lines.Decode(&result); err != nil {
				return nil, fmt.Errorf("%s: %w", entry.Name(), err)
			}
			all = append(all, result)
		}
	}
	return all, nil
}
