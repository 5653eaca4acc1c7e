package main

import "time"

// latencies counts by the microsecond. A list would grow with the run, at the cost of the container's cache.
type latencies struct {
	counts []uint32
	total  uint64
}

func (l *latencies) add(latency time.Duration) {
	micros := int(min(latency, time.Second).Microseconds())
	if missing := micros + 1 - len(l.counts); missing > 0 {
		l.counts = append(l.counts, make([]uint32, missing)...)
	}
	l.counts[micros]++
	l.total++
}

// p99 is 0 if there are too few to tell.
func (l *latencies) p99() time.Duration {
	var seen uint64
	for micros, count := range l.counts {
		if seen += uint64(count); l.total >= 100 && seen > l.total*99/100 {
			return time.Duration(micros) * time.Microsecond
		}
	}
	return 0
}
