package main

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestP99IsThatOfASortedList(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, count := range []int{100, 101, 199, 5000} {
		var counted latencies
		list := make([]time.Duration, count)
		for i := range list {
			list[i] = time.Duration(random.IntN(3000)) * time.Microsecond
			counted.add(list[i])
		}
		slices.Sort(list)
		if got, want := counted.p99(), list[count*99/100]; got != want {
			t.Errorf("of %d: got %s, want %s", count, got, want)
		}
	}
}

func TestLatenciesDoNotGrowWithTheRun(t *testing.T) {
	var counted latencies
	allocations := testing.AllocsPerRun(1, func() {
		for range 100_000 {
			counted.add(time.Millisecond)
		}
	})
	if allocations > 0 {
		t.Errorf("%v allocations", allocations)
	}
}
