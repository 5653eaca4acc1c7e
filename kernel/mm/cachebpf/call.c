// SPDX-License-Identifier: GPL-2.0
/*
 * The watchdog, which judges the calls into a policy and ejects one that misbehaves.
 */
#include "internal.h"

#define MAX_INVALID_CALLS	64
#define MAX_BARREN_ROUNDS	64
/* A policy with this few pages to choose from may well have none to propose. */
#define FEW_PAGES		256

/*
 * Interrupts are off, so the calls of each kind may take a millisecond on average.
 * What one takes beyond that is overtime, which quicker ones pay back. Only so
 * much of one call counts, since its vCPU may have been preempted.
 */
#define SLOWDOWN		(IS_ENABLED(CONFIG_KASAN) || IS_ENABLED(CONFIG_LOCKDEP) ? 10 : 1)
#define CALL_NS			(SLOWDOWN * NSEC_PER_MSEC)
#define MAX_COUNTED_NS		(25 * CALL_NS)
#define MAX_OVERTIME_NS		(90 * CALL_NS)
/* Reading the clock would cost as much as a hit. A prime, so that no op escapes. */
#define TIMED_ONE_IN		61

DEFINE_PER_CPU(struct cachebpf_call, cachebpf_call);

void cachebpf_judge_time(struct cachebpf_call *call)
{
	s64 took = clamp_t(s64, ktime_get_mono_fast_ns() - call->start_ns, 0, MAX_COUNTED_NS);
	u32 *overtime = &call->domain->overtime[call->op];
	s64 before = READ_ONCE(*overtime), now = max_t(s64, before + took - CALL_NS, 0);

	if (now > MAX_OVERTIME_NS)
		cachebpf_stop(call->domain, CACHEBPF_EJECTED_SLOW);
	else if (now != before)
		WRITE_ONCE(*overtime, now);
	call->start_ns = 0;
	if (call->untimed > TIMED_ONE_IN)
		call->untimed = TIMED_ONE_IN - 1;
}

/* Holds a bad handle or list against the policy. Needs the lock. */
int cachebpf_invalid(struct cachebpf_call *call, u64 handle)
{
	/* A hit runs unlocked at first, so its folio can go through no fault of the policy. */
	bool raced = handle && handle == call->subject &&
		     !cachebpf_resolve(&call->domain->registry, handle);

	if (!raced && ++call->domain->invalid_calls >= MAX_INVALID_CALLS)
		cachebpf_stop(call->domain, CACHEBPF_EJECTED_INVALID);
	return -EINVAL;
}

/* Needs the lock. @nr_held are the pages that the policy was not free to propose. */
void cachebpf_judge_round(struct cachebpf_domain *domain, struct cachebpf_round *round,
			  unsigned long nr_held)
{
	unsigned long nr_pages = domain->registry.nr_pages;

	if (round->count) {
		domain->barren_rounds = 0;
		return;
	}
	if (nr_pages <= domain->nr_proposed + nr_held + FEW_PAGES)
		return;
	/* A clock hand may need many rounds to get through a large cache. */
	if (++domain->barren_rounds >= MAX_BARREN_ROUNDS + nr_pages / 1024)
		cachebpf_stop(domain, CACHEBPF_EJECTED_BARREN);
}
