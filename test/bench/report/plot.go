package report

import (
	"bytes"
	"image/color"
	"math"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"

	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/test/bench"
	"github.com/cachebpf/cachebpf/test/bench/workloads"
)

// drawReads has a group of bars for each workload: its best policy on each engine, and the baselines.
func drawReads(all runs) ([]byte, error) {
	series := []struct {
		legend, setting, engine string
		color                   color.RGBA
		shares                  plotter.Values
	}{
		{legend: bench.Classic, setting: bench.Classic, color: color.RGBA{0xcc, 0xcc, 0xcc, 0xff}},
		{legend: bench.MGLRU, setting: bench.MGLRU, color: color.RGBA{0x88, 0x88, 0x88, 0xff}},
		{legend: "kernel engine", engine: engine.Kernel, color: color.RGBA{0x00, 0x72, 0xb2, 0xff}},
		{legend: "portable engine", engine: engine.Portable, color: color.RGBA{0xe6, 0x9f, 0x00, 0xff}},
	}
	var names []string
	all.ofKind(workloads.Headline).where(func(r bench.Result) bool { return r.Place == "" }).eachJob(func(name string, w runs) {
		best, _ := w.leastReads(w.engine(), w.policies(w.engine())...)
		names = append(names, name+"  "+best)
		for i, s := range series {
			if s.setting == "" {
				s.setting = best
			}
			share := w.under(s.setting, s.engine).mean(reads) / w.under(bench.MGLRU, "").mean(reads)
			if math.IsNaN(share) || math.IsInf(share, 0) {
				share = 0
			}
			series[i].shares = append(series[i].shares, share)
		}
	})

	plot.DefaultFont = font.Font{Typeface: "Liberation", Variant: "Sans"}
	p := plot.New()
	p.Title.Text, p.Y.Label.Text = "Bytes read from disk under each workload's best policy", "against MGLRU; lower is better"
	p.Legend.Top, p.Y.Min = true, 0
	grid := plotter.NewGrid()
	grid.Vertical.Color = nil
	p.Add(grid)
	const width = 6
	for i, s := range series {
		if !slices.ContainsFunc(s.shares, func(share float64) bool { return share > 0 }) {
			continue
		}
		bars, err := plotter.NewBarChart(s.shares, width)
		if err != nil {
			return nil, err
		}
		bars.Color, bars.LineStyle.Width, bars.Offset = s.color, 0, width*(vg.Length(i)-1.5)
		p.Add(bars)
		p.Legend.Add(s.legend, bars)
	}
	if len(names) > 0 {
		p.NominalX(names...)
	}
	p.X.Tick.Label.Rotation, p.X.Tick.Label.XAlign, p.X.Tick.Label.YAlign = math.Pi/4, -1, -0.5
	// Room for the legend, and for the first name
	p.X.Min, p.X.Max, p.Y.Max = -1, float64(len(names)), 1.3*p.Y.Max

	var svg bytes.Buffer
	image, err := p.WriterTo(vg.Length(160+5*width*len(names)), 320, "svg")
	if err == nil {
		_, err = image.WriteTo(&svg)
	}
	return svg.Bytes(), err
}
