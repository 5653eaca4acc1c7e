// SPDX-License-Identifier: GPL-2.0
#include <cachebpf.h>

CACHEBPF_ABOUT("Evicts the newest page.", "Loops.", "All else.");
CACHEBPF_CANDIDATE();

static cachebpf_list stack;

static int newest_init(void)
{
	stack = cachebpf_list_create();
	return 0;
}

static void newest_added(cachebpf_folio folio)
{
	cachebpf_list_add(stack, folio, CACHEBPF_HEAD);
}

static void newest_evict(u64 pages_wanted)
{
	cachebpf_evict(cachebpf_list_head(stack));
}

CACHEBPF_POLICY(.policy_init = newest_init, .folio_added = newest_added,
		.evict_folios = newest_evict);
