package bpf

import (
	"flag"
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func init() {
	_ = flag.Set("rapid.seed", "1")
}

func TestCheckParams(t *testing.T) {
	policy := &Policy{Name: "p", Params: []Param{
		{Name: "half_life", Type: ParamInt, Default: "6", Min: 1, Max: 1000},
		{Name: "threads", Type: ParamThreads, Default: "*"},
	}}
	for _, c := range []struct {
		values map[string]string
		want   string
	}{
		{nil, ""},
		{map[string]string{"Half-Life": " 1000 ", "threads": "a, b*,,"}, ""},
		{map[string]string{"half_life": "0"}, "from 1 to 1000"},
		{map[string]string{"half_life": "1.5"}, "whole number"},
		{map[string]string{"half_life": "1", "half-life": "2"}, "given twice"},
		{map[string]string{"half_life": "2", "half-life": " 2"}, ""},
		{map[string]string{"halflive": "1"}, `did you mean "half_life"`},
		{map[string]string{"threads": "*scan"}, "only at the end"},
		{map[string]string{"threads": "rocksdb:compaction"}, `use "rocksdb:compact"`},
		{map[string]string{"threads": "a,b,c,d,e,f,g,h,i"}, "more than 8"},
	} {
		if err := policy.CheckParams(c.values); (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%v: got %v, want %q", c.values, err, c.want)
		}
	}
}

// The mask and bytes, applied as BPF does, must mean what the text says.
func TestThreadPatterns(t *testing.T) {
	names := rapid.StringMatching(`[ab-]{1,15}`)
	rapid.Check(t, func(t *rapid.T) {
		thread, pattern := names.Draw(t, "thread"), names.Draw(t, "pattern")
		if rapid.Bool().Draw(t, "related") {
			pattern = thread[:rapid.IntRange(1, len(thread)).Draw(t, "length")]
		}
		want := thread == pattern
		if rapid.Bool().Draw(t, "prefix") {
			want = strings.HasPrefix(thread, pattern)
			pattern += "*"
		}
		patterns, count, err := parseThreadPatterns(pattern)
		if err != nil || count != 1 {
			t.Fatalf("%d patterns, %v", count, err)
		}
		var comm [maxThreadName + 1]byte
		copy(comm[:], thread)
		for i := range comm {
			comm[i] &= patterns[0].Mask[i]
		}
		if got := comm == patterns[0].Bytes; got != want {
			t.Fatalf("the match is %t", got)
		}
	})
}
