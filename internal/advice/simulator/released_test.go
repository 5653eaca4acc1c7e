//go:build privileged

package simulator

import (
	"testing"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/advice/trace"
	"github.com/cachebpf/cachebpf/policies"
	"github.com/cachebpf/cachebpf/test/tracetest"
)

// test/policies runs the same files on the engines.
func TestAReleasedFileStillDecides(t *testing.T) {
	const pages = 500
	tr, config := tracetest.Generate(50_000, zipf(10*pages)), Config{Pages: pages, Batch: 1}
	fifo := simulate(t, "fifo", tr, config).HitPercent()
	for _, name := range []string{"clock", "s3fifo", "tinylfu"} {
		t.Run(name, func(t *testing.T) {
			policy, err := policies.ReadFile("../../../test/policies/testdata/" + name + "-abi2.policy")
			if err == nil {
				err = policy.Verify(bpf.Portable)
			}
			if err != nil {
				t.Fatal(err)
			}
			full, err := Run(policy, tr, config)
			if err != nil || full.InvalidCalls > 0 || full.FallbackEvictions > 0 || full.HitPercent() < fifo+3 {
				t.Errorf("got %+v, %v; want 3 points more than fifo's %.2f%%", full, err, fifo)
			}

			miniature, err := OpenMiniature(policy, nil, pages)
			if err != nil {
				t.Fatal(err)
			}
			defer miniature.Close()
			miniature.Resize(pages, config.Batch)
			if hits, err := miniature.Replay(requestsFor(tr.Requests, trace.Reading)); err != nil || hits != full.Hits {
				t.Errorf("a miniature has %d hits, %v; want %d", hits, err, full.Hits)
			}
		})
	}
}
