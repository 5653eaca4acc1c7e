package workloads

import (
	"math/rand/v2"
	"slices"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

const (
	ycsbAlpha   = 0.99
	maxRange    = 100
	scanRecords = 10_000
)

// A mix is a YCSB workload. The shares that it does not name are reads.
type mix struct {
	name  string
	alpha float64
	// latest makes the newest records the popular ones.
	latest                             bool
	put, update, insert, ranges, scans float64
	// hot, unless 0, bounds the records that are ever asked for.
	hot int
	// ops are fewer where each is more work.
	ops int
}

var ycsbMixes = []mix{
	{name: "ycsb-a", ops: 40_000, alpha: ycsbAlpha, put: 0.5},
	{name: "ycsb-b", ops: 60_000, alpha: ycsbAlpha, put: 0.05},
	{name: "ycsb-c", ops: 100_000, alpha: ycsbAlpha},
	{name: "ycsb-d", ops: 60_000, alpha: ycsbAlpha, insert: 0.05, latest: true},
	{name: "ycsb-e", ops: 12_000, alpha: ycsbAlpha, insert: 0.05, ranges: 0.95},
	{name: "ycsb-f", ops: 40_000, alpha: ycsbAlpha, update: 0.5},
	{name: "ycsb-uniform", ops: 30_000},
}

func mixNamed(name string) mix {
	return ycsbMixes[slices.IndexFunc(ycsbMixes, func(m mix) bool { return m.name == name })]
}

// getScan gets records whose blocks fill most of the cache. A record's number says nothing of its place, so a scan may start at a hot one.
var getScan = mix{name: "get-scan", ops: 200_000, alpha: ycsbAlpha, hot: 4000, scans: 0.0005}

func (m mix) draw(random *rand.Rand, popular zipf, count int, valueBytes uint32) []op.Op {
	ops, loaded := make([]op.Op, count), uint32(len(popular))
	newest := loaded - 1
	for i := range ops {
		o := op.Op{Kind: op.Get, Record: popular.draw(random), Size: valueBytes}
		if m.latest {
			if o.Record = newest - o.Record; o.Record >= loaded {
				o.Kind = op.GetNew
			}
		}
		switch choice := random.Float64(); {
		// Evenly spaced, since so few at random would differ much between repeats.
		case int(float64(i+1)*m.scans) > int(float64(i)*m.scans):
			o = op.Op{Kind: op.Scan, Record: random.Uint32N(loaded), Size: scanRecords}
		case choice < m.put:
			o.Kind = op.Put
		case choice < m.put+m.update:
			o.Kind = op.Update
		case choice < m.put+m.update+m.insert:
			newest++
			o.Kind, o.Record = op.Put, newest
		case choice < m.put+m.update+m.insert+m.ranges:
			o.Kind, o.Size = op.Range, 1+random.Uint32N(maxRange)
		}
		ops[i] = o
	}
	return ops
}
