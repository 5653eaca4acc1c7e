package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/cachebpf/cachebpf/test/bench"
)

// A collector takes the results from a run's output, and passes the other lines on.
type collector struct {
	all     []bench.Result
	partial []byte
}

func (c *collector) Write(p []byte) (int, error) {
	c.partial = append(c.partial, p...)
	for bytes.IndexByte(p, '\n') >= 0 {
		line, rest, whole := bytes.Cut(c.partial, []byte("\n"))
		if !whole {
			break
		}
		var result bench.Result
		if json.Unmarshal(line, &result) == nil {
			c.all = append(c.all, result)
		} else {
			fmt.Fprintf(os.Stderr, "%s\n", line)
		}
		c.partial = rest
	}
	return len(p), nil
}

// advise turns recordings into advice. It runs outside the guest, where it is far faster.
func (m *measurement) advise(ctx context.Context, results []bench.Result) error {
	// The survey comes first, and has one engine.
	var engine string
	for _, r := range results {
		engine = cmp.Or(engine, r.Engine)
	}
	for i := range results {
		r := &results[i]
		if r.Recording == nil {
			continue
		}
		path := filepath.Join(m.programs, fmt.Sprintf("%s.%d.recording", r.Workload, r.Sample))
		if err := os.WriteFile(path, r.Recording, 0o644); err != nil {
			return err
		}
		var ranking []struct {
			Policy string
			Ratio  float64 `json:"read_ratio"`
		}
		out, err := m.asRoot(ctx, "cachebpf", "advise", "--json", "--engine="+engine, path).Output()
		if err := errors.Join(err, json.Unmarshal(out, &ranking)); err != nil {
			return fmt.Errorf("cachebpf advise: %w", err)
		}
		r.Recording, r.Advice = nil, &bench.Advice{Policy: ranking[0].Policy, Ratios: map[string]float64{}}
		for _, row := range ranking {
			r.Advice.Ratios[row.Policy] = row.Ratio
		}
	}
	return nil
}
