package auto

import (
	"strings"
	"testing"

	"github.com/cachebpf/cachebpf/internal/page"
)

func TestOnlyALastingLossIsWarnedOf(t *testing.T) {
	const pages = 500
	var a account
	for _, step := range []struct {
		turnovers, ratio float64
		warns            bool
	}{{0.3, 1.5, false}, {10, 1.05, false}, {4, 1.5, true}, {10, 1.07, true}, {10, 0.9, false}} {
		for missed := 0.0; missed < step.turnovers*pages; missed += 10 {
			a.enter(lap{missed: 10}, 10, 10/step.ratio, pages)
		}
		if got := a.loss(); strings.Contains(got, "use auto") != step.warns {
			t.Errorf("after %+v: %q", step, got)
		}
	}
}

func TestMissesBringTheirReadAhead(t *testing.T) {
	var a account
	a.enter(lap{missed: 100, wasted: 50}, 100, 100, 500)
	if got, want := a.bytes(10, 4), float64(15*4*page.Size); got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}
