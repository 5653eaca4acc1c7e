package workloads

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/unicode"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

func TestMixesHaveTheirShares(t *testing.T) {
	const count = 100_000
	want := map[string]map[op.Kind]float64{
		"ycsb-a": {op.Get: 0.5, op.Put: 0.5}, "ycsb-b": {op.Get: 0.95, op.Put: 0.05}, "ycsb-c": {op.Get: 1}, "ycsb-d": {op.Put: 0.05},
		"ycsb-e": {op.Range: 0.95, op.Put: 0.05}, "ycsb-f": {op.Get: 0.5, op.Update: 0.5}, "ycsb-uniform": {op.Get: 1},
		"get-scan": {op.Get: 0.9995, op.Scan: 0.0005},
	}
	for _, m := range append(slices.Clone(ycsbMixes), getScan) {
		got := map[op.Kind]float64{}
		for _, o := range m.draw(rand.New(rand.NewPCG(1, 2)), newZipf(1000, m.alpha), count, 1) {
			got[o.Kind] += 1.0 / count
		}
		for kind, share := range want[m.name] {
			if math.Abs(got[kind]/share-1) > 0.05 {
				t.Errorf("%s has the shares %v", m.name, got)
			}
		}
	}
}

func TestZipf(t *testing.T) {
	z, random := newZipf(1000, 0.99), rand.New(rand.NewPCG(1, 2))
	var counts [1000]float64
	for range 200_000 {
		counts[z.draw(random)]++
	}
	if got, want := counts[0]/counts[9], math.Pow(10, 0.99); math.Abs(got/want-1) > 0.05 {
		t.Errorf("the first rank comes %.1f times as often as the tenth, want %.1f", got, want)
	}
}

func TestReadTwitter(t *testing.T) {
	const clean = "0,a,b,20,100,1,get,0\n0,c,30,0,1,gets,0\n1,a,b,20,300,2,set,60\n"
	want := twitterTrace{
		ops:        []op.Op{{Kind: op.Get, Size: 100}, {Kind: op.Get, Record: 1}, {Kind: op.Put, Size: 300}},
		valueBytes: []uint32{300, 0}, keyBytes: 25,
	}
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	for _, input := range []string{clean, wide, "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n\r\n"), strings.ToUpper(clean), strings.NewReplacer(",", `";"`, "\n", ";\n").Replace(clean)} {
		got, err := readTwitter(strings.NewReader(input), 10)
		if diff := cmp.Diff(want, got, cmp.AllowUnexported(want)); err != nil || diff != "" {
			t.Errorf("%q: %v\n%s", input, err, diff)
		}
	}
	for input, want := range map[string]string{"": "two requests", "0,a,1\n": "line 1 has 3 fields", "0,a,1,1,1,gte,0": "gte", clean + "0,a,x,1,1,get,0": "line 4"} {
		if _, err := readTwitter(strings.NewReader(input), 10); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", input, err, want)
		}
	}
}
