// SPDX-License-Identifier: GPL-2.0
/*
 * The watchdog, which judges the calls into a policy and ejects one that misbehaves.
 */
#include "internal.h"

#define MAX_INVALID_CALLS	64
#define MAX_BARREN_ROUNDS	64
/* A policy with this few pages to choose from may well have none to propose. */
#define FEW_PAGES		256

/* One slow call may be a preempted vCPU. */
#define MAX_SLOW_CALLS		4
#define SLOW_EVICT_NS		(100 * NSEC_PER_MSEC)
#define SLOW_EVENT_NS		(10 * NSEC_PER_MSEC)
/* Reading the clock would cost as much as a hit. A prime, so that no op escapes. */
#define TIMED_ONE_IN		61

DEFINE_PER_CPU(struct cachebpf_call, cachebpf_call);

void cachebpf_judge_time(struct cachebpf_call *call)
{
	u64 limit = call->op == CACHEBPF_OP_EVICT ? SLOW_EVICT_NS : SLOW_EVENT_NS;
	u8 *slow_calls = &call->domain->slow_calls[call->op];
	u8 before = READ_ONCE(*slow_calls);

	if (local_clock() - call->start_ns <= limit) {
		if (before)
			WRITE_ONCE(*slow_calls, 0);
	} else if (before + 1 < MAX_SLOW_CALLS) {
		WRITE_ONCE(*slow_calls, before + 1);
	} else {
		cachebpf_stop(call->domain, CACHEBPF_EJECTED_SLOW);
	}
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
