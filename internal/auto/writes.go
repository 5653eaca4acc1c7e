package auto

import "math"

const (
	// Pages are written in bursts, half a minute apart. So a rate of writes needs the first so many seconds, and goes back for the second.
	leastWriteSeconds, writeMemory = 60, 600
	// A policy may seem to write so many times as much, since it also spares the container some CPU time.
	writeTolerance = 1.25
)

// writes holds what a cgroup writes under a policy against what it wrote under the kernel's own, for each second of its CPU time.
// No model knows when Linux writes a page, and no policy means to have one written.
type writes struct {
	// These are from the time with no policy.
	written, cpu, seconds float64
	// excess is the pages beyond that rate since, and charged the most of it so far.
	excess, charged float64
}

// hear takes a span, and returns the pages that are newly a policy's cost.
func (w *writes) hear(s span, inForce bool) float64 {
	if !inForce {
		fade := math.Exp(-s.seconds / writeMemory)
		*w = writes{written: w.written*fade + s.written, cpu: w.cpu*fade + s.cpu, seconds: w.seconds + s.seconds}
	}
	if !inForce || w.seconds < leastWriteSeconds || w.cpu == 0 {
		return 0
	}
	allowed := writeTolerance * w.written / w.cpu * s.cpu
	w.excess += s.written - allowed
	before := w.charged
	// One burst may come before the time that pays for it.
	w.charged = max(w.charged, w.excess-w.written/min(w.seconds, writeMemory)*leastWriteSeconds)
	return w.charged - before
}
