// Package cpu has how the agent shares the CPU with the containers that it works for.
package cpu

import (
	"sync"
	"time"

	"github.com/cachebpf/cachebpf/internal/cgroup"
)

const (
	// A container that uses all of its quota still leaves the agent this share of it, on top.
	leastQuotaShare = 0.2
	// A round's own thread takes about half of its cost. The Go runtime's take the rest, to wake it and to watch its system calls.
	runtimeFactor = 2
	// quotaBurst is for how long unused quota is saved up.
	quotaBurst = 500 * time.Millisecond
	// The bounds on the time between two readings of the cgroup. One costs about as much as a round, so it waits for a debt that it may pay.
	minQuotaTick, maxQuotaTick = 100 * time.Millisecond, time.Second
	// throttledMemory is how long a policy counts as held back after it had to wait.
	throttledMemory = 10 * time.Second
)

// Quota bounds the agent's CPU time for a cgroup by that cgroup's cpu.max. No
// thread can be moved to another cgroup, so the kernel cannot do this itself.
// All of an attachment's jobs share one.
type Quota struct {
	Cgroup string

	mu sync.Mutex
	// cpus is 0 without a quota.
	cpus    float64
	balance time.Duration
	// income is the CPUs that the agent was left at the last reading.
	income float64
	// overrun is what the cgroup has used beyond its quota. Readings do not line up with the
	// kernel's periods, so that is no gain of the cgroup's, and the next reading has less.
	overrun time.Duration
	// used is the cgroup's CPU time at readAt.
	used                time.Duration
	readAt, throttledAt time.Time
}

// earn adds what the cgroup has left of its quota since the last reading. It needs mu.
func (q *Quota) earn(now time.Time, cpus float64, used time.Duration) {
	given, most := cpus*float64(now.Sub(q.readAt)), cpus*float64(quotaBurst)
	left := given - float64(max(used-q.used, 0)+q.overrun)
	earned := max(left, given*leastQuotaShare)
	balance := float64(q.balance) + earned
	if q.income = earned / float64(now.Sub(q.readAt)); q.cpus == 0 || cpus == 0 {
		balance, left, q.income = most, 0, cpus
	}
	q.overrun = time.Duration(min(max(-left, 0), most))
	q.cpus, q.balance, q.used, q.readAt = cpus, time.Duration(min(balance, most)), used, now
}

// Spend counts CPU time against the quota, if there is one.
func (q *Quota) Spend(spent time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.cpus > 0 {
		q.balance -= spent
	}
}

// Allows reports whether the agent may work for the cgroup now.
func (q *Quota) Allows() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	now := time.Now()
	if now.Sub(q.readAt) >= q.tick() {
		var used time.Duration
		cpus, holder := cgroup.CPUQuota(q.Cgroup)
		if cpus > 0 {
			used, _ = cgroup.CPUTime(holder) // The next round finds a cgroup that has gone.
		}
		q.earn(now, cpus, used)
	}
	if q.balance < 0 {
		q.throttledAt = now
	}
	return q.balance >= 0
}

// tick is how long a debt takes to pay, but no longer than a change of the quota may go unseen. It needs mu.
func (q *Quota) tick() time.Duration {
	if q.balance >= 0 {
		return maxQuotaTick
	}
	return min(max(time.Duration(-float64(q.balance)/q.income), minQuotaTick), maxQuotaTick)
}

// Pause is the time until Allows may say yes.
func (q *Quota) Pause() time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	return time.Until(q.readAt.Add(q.tick()))
}

// Throttled reports whether work has lately had to wait.
func (q *Quota) Throttled() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return time.Since(q.throttledAt) < throttledMemory
}

// Charge runs work, and counts its CPU time if there is a quota.
func (q *Quota) Charge(work func()) {
	q.mu.Lock()
	free := q.cpus == 0
	q.mu.Unlock()
	if free {
		work()
	} else {
		q.Spend(runtimeFactor * TimeOf(work))
	}
}
