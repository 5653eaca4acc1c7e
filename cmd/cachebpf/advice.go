package main

import (
	"bytes"
	"fmt"
	"io"
	"slices"

	"github.com/docker/go-units"

	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/internal/advice/advisor"
	"github.com/cachebpf/cachebpf/internal/advice/simulator"
	"github.com/cachebpf/cachebpf/internal/text"
)

func size(bytes uint64) string { return units.BytesSize(float64(bytes)) }

func rowName(row advisor.Row) string {
	switch {
	case row.Measured && row.Policy == inject.NoPolicy:
		return "the kernel's (measured)"
	case row.Measured:
		return row.Policy + " (measured)"
	case row.Policy == simulator.OptimalName:
		return row.Policy + " (a bound)"
	}
	return row.Policy
}

func printAdvice(w io.Writer, advice advisor.Advice) error {
	var ranking, curves [][]string
	limits := []string{"POLICY"}
	for _, row := range advice.Rows {
		change := "-"
		if row.ReadRatio != nil {
			change = fmt.Sprintf("%+.1f%%", 100*(*row.ReadRatio-1))
		}
		hits := simulator.Result{Requests: row.Requests, Hits: row.Hits}.HitPercent()
		ranking = append(ranking, []string{rowName(row), size(row.ReadBytes), change, fmt.Sprintf("%.1f%%", hits)})
		if len(row.Curve) == 0 {
			continue
		}
		curve := []string{row.Policy}
		limits = limits[:1]
		for _, point := range row.Curve {
			curve, limits = append(curve, fmt.Sprintf("%.1f%%", 100*point.MissRatio)), append(limits, size(point.LimitBytes))
		}
		curves = append(curves, curve)
	}

	// Writes to a buffer do not fail.
	var out bytes.Buffer
	fmt.Fprintf(&out, "Predicted disk reads, with a limit of %s:\n\n", size(advice.LimitBytes))
	_ = printTable(&out, []string{"POLICY", "DISK READS", "CHANGE", "HIT RATIO"}, ranking)
	out.WriteString("\nMiss ratios, by memory limit:\n\n")
	_ = printTable(&out, limits, curves)
	out.WriteString("\n")
	printVerdict(&out, advice)
	_, err := out.WriteTo(w)
	return err
}

func printVerdict(out *bytes.Buffer, advice advisor.Advice) {
	best, today := advice.Rows[0], "today"
	if !advice.Baseline.Measured {
		today = advice.Baseline.Policy + " at " + size(advice.LimitBytes)
	}
	for _, note := range best.Notes {
		fmt.Fprintln(out, text.Escape(note.Text))
	}
	if s := best.Smallest; s != nil {
		const mib = 1 << 20
		fmt.Fprintf(out, "The smallest limit that reads no more than %s is %d MiB, with %s.\n", today, (s.LimitBytes+mib-1)/mib, s.Policy)
	}
	if best.Measured {
		fmt.Fprintln(out, "Recommendation: leave the container as it is.")
		return
	}
	fmt.Fprintf(out, "Recommendation: %s\n\n  --annotation %s\n", best.Policy, best.Annotation)
	if auto := slices.IndexFunc(advice.Rows, advisor.Row.IsAuto); auto >= 0 {
		fmt.Fprintf(out, "\nauto would read %s, and follow the workload if it changes.\n", size(advice.Rows[auto].ReadBytes))
	}
}
