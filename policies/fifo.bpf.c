// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/* First in, first out: one queue, which hits leave alone. */
#include <cachebpf.h>

CACHEBPF_ABOUT("Evicts pages in the order in which they were first used.",
	       "Being a baseline for other policies. A hit costs almost nothing.",
	       "Any hot set: it is evicted and read again each time the cache turns over.");

static cachebpf_list queue;

static int fifo_init(void)
{
	queue = cachebpf_list_create();
	return 0;
}

static void fifo_added(cachebpf_folio folio)
{
	cachebpf_list_add(queue, folio, CACHEBPF_TAIL);
}

static void fifo_evict(u64 pages_wanted)
{
	cachebpf_evict(cachebpf_list_head(queue));
}

CACHEBPF_POLICY(.policy_init = fifo_init, .folio_added = fifo_added, .evict_folios = fifo_evict,
		.approximate = true);
