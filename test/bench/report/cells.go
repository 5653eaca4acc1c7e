package report

import (
	"fmt"
	"math"
	"strings"

	"github.com/cachebpf/cachebpf/test/bench"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

// A table's first row is its header.
type table [][]string

func (t *table) add(cells ...string) { *t = append(*t, cells) }

func (t table) markdown() string {
	if len(t) < 2 {
		return "Not measured.\n"
	}
	// A trace's file name is a workload's name.
	escape := strings.NewReplacer("|", `\|`, "<", "&lt;", "[", `\[`, "\n", " ", "\r", " ")
	var out strings.Builder
	for i, row := range t {
		for _, cell := range row {
			fmt.Fprintf(&out, "| %s ", escape.Replace(cell))
		}
		if out.WriteString("|\n"); i == 0 {
			out.WriteString(strings.Repeat("|---", len(row)) + "|\n")
		}
	}
	return out.String()
}

// number leaves a dash where nothing was measured.
func number(format string, value float64) string {
	if math.IsNaN(value) || math.IsInf(value, 0) {
		return "–"
	}
	return strings.Replace(fmt.Sprintf(format, value), "-", "−", 1)
}

func ratio(value, base float64) string  { return number("%.2f", value/base) }
func change(value, base float64) string { return number("%+.1f%%", 100*(value/base-1)) }

// label sets a policy as code.
func label(name string) string {
	if name == bench.Classic || name == bench.MGLRU {
		return name
	}
	return "`" + name + "`"
}

// withSpread adds the runs' spread to a cell, unless it rounds to nothing.
func (rs runs) withSpread(cell string, f figure) string {
	for _, r := range rs {
		if r.Failure != "" {
			return r.Failure
		}
	}
	if percent := math.Round(100 * rs.spread(f)); percent >= 1 {
		return fmt.Sprintf("%s ±%.0f%%", cell, percent)
	}
	return cell
}

func (rs runs) mib() string {
	return rs.withSpread(number("%.0f", rs.mean(reads)/workloads.MiB), reads)
}
