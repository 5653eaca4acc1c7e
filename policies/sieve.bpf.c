// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/*
 * SIEVE (Zhang, Yang, Yue, Vigfusson and Rashmi, NSDI 2024).
 *
 * One queue, and a hand that moves from old folios to new ones. Unlike CLOCK it
 * leaves survivors in place, so it soon reaches the new folios and sifts them.
 * A folio's state is its visited bit.
 */
#include <cachebpf.h>

CACHEBPF_ABOUT(
	"Keeps pages that were used again, and quickly evicts those that were not.",
	"Skewed reads with many pages used once, such as web content. A hit sets one bit.",
	"Loops, and pages whose second use comes late: it remembers nothing that it evicted.");
CACHEBPF_CANDIDATE();

static cachebpf_list queue;
static cachebpf_folio hand;

static int sieve_init(void)
{
	queue = cachebpf_list_create();
	return 0;
}

static void sieve_added(cachebpf_folio folio)
{
	cachebpf_list_add(queue, folio, CACHEBPF_TAIL);
}

static u64 sieve_visit(u64 visited)
{
	return true;
}

CACHEBPF_SWEEPER(sift, folio)
{
	if (!cachebpf_folio_state(folio))
		return CACHEBPF_EVICT;
	cachebpf_folio_set_state(folio, false);
	return CACHEBPF_KEEP;
}

static void sieve_evict(u64 pages_wanted)
{
	hand = cachebpf_list_sweep(hand ?: cachebpf_list_head(queue), sift);
}

static void sieve_removed(cachebpf_folio folio)
{
	if (folio == hand)
		hand = cachebpf_list_next(folio);
}

CACHEBPF_POLICY(.policy_init = sieve_init, .folio_added = sieve_added, .count_use = sieve_visit,
		.evict_folios = sieve_evict, .folio_removed = sieve_removed, .approximate = true);
