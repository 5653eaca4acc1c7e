// SPDX-License-Identifier: GPL-2.0
/*
 * A review: the policy is shown every folio, and may move it or have it dropped.
 * Some reviews also age the folios, and any use makes a folio young again.
 */
#include <linux/sched/signal.h>
#include <linux/swap.h>

#include "internal.h"

/* The nodes that one call is shown, with interrupts off */
#define REVIEW_BATCH	32

/* Returns 0 when the round has seen its share of the nodes, or is full. Needs the lock. */
u64 cachebpf_review_step(struct cachebpf_domain *domain, struct cachebpf_round *round)
{
	u32 end = min(round->review.end, domain->registry.nr_nodes);

	while (round->count < CACHEBPF_BATCH && round->review.next < end) {
		u32 index = round->review.next++;
		struct cachebpf_node *node = cachebpf_node(&domain->registry, index);

		if (!node->folio || cachebpf_node_has(node, CACHEBPF_PROPOSED))
			continue;
		if (round->review.ages && !cachebpf_node_idle(node))
			atomic_add(CACHEBPF_AGE_STEP, &node->flags);
		if (round->review.ages && folio_mapped(node->folio) && folio_try_get(node->folio))
			round->review.mapped[round->review.nr_mapped++] = node->folio;
		return cachebpf_handle(node, index);
	}
	return 0;
}

/* A young entry is reported as a use, which takes the folio's age back. */
static void look_at_mapped(struct cachebpf_domain *domain, struct cachebpf_round *round)
{
	while (round->review.nr_mapped) {
		struct folio *folio = round->review.mapped[--round->review.nr_mapped];
		unsigned long vm_flags;

		/* A domain that stopped meanwhile has missed removals, so this could be any page. */
		if (cachebpf_active(domain))
			cachebpf_referenced(folio, &vm_flags);
		folio_put(folio);
	}
	lru_add_drain();
}

int cachebpf_review(struct cachebpf_domain *domain, bool ages)
{
	struct folio *mapped[REVIEW_BATCH];
	struct cachebpf_round round = {
		.cause = CACHEBPF_EVICT_REVIEW,
		.nid = NUMA_NO_NODE,
		.review = { .next = 1, .ages = ages, .mapped = mapped },
	};
	u32 first;

	do {
		if (fatal_signal_pending(current))
			return -EINTR;
		first = round.review.next;
		round.review.end = first + REVIEW_BATCH;
		cachebpf_drop_round(domain, &round);
		look_at_mapped(domain, &round);
	} while (round.review.next != first);
	return 0;
}
