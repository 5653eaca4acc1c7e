package advisor

import (
	"io"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"

	"github.com/cachebpf/cachebpf/internal/text"
)

// PlotFormats are those that Plot writes.
var PlotFormats = []string{"svg", "png"}

// Plot draws the miss-ratio curves, and where the container is today.
func (a Advice) Plot(w io.Writer, format string) error {
	const mib = 1 << 20
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = "Reads that miss the cache", "memory limit, MiB", "miss ratio, %"
	p.Legend.Top, p.Y.Min = true, 0
	p.Add(plotter.NewGrid())
	var lines []any
	for _, row := range a.Rows {
		var points plotter.XYs
		for _, point := range row.Curve {
			points = append(points, plotter.XY{X: float64(point.LimitBytes) / mib, Y: 100 * point.MissRatio})
		}
		if len(points) > 0 {
			lines = append(lines, text.Escape(row.Policy), points)
		}
	}
	if err := plotutil.AddLinePoints(p, lines...); err != nil {
		return err
	}
	if b := a.Baseline; b.Measured && b.Requests > 0 {
		today, err := plotter.NewScatter(plotter.XYs{{X: float64(a.LimitBytes) / mib, Y: 100 * float64(b.Requests-b.Hits) / float64(b.Requests)}})
		if err != nil {
			return err
		}
		today.Radius = vg.Points(6)
		p.Add(today)
		p.Legend.Add("today", today)
	}
	// Room for the legend
	p.X.Max += (p.X.Max - p.X.Min) / 6
	image, err := p.WriterTo(9*vg.Inch, 5.5*vg.Inch, format)
	if err == nil {
		_, err = image.WriteTo(w)
	}
	return err
}
