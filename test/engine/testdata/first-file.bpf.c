// SPDX-License-Identifier: GPL-2.0
#include <cachebpf.h>

CACHEBPF_ABOUT("Proposes only the first file that it sees.", "Tests.", "Elsewhere.");

static cachebpf_list queue;
static u64 first;

static int create(void)
{
	queue = cachebpf_list_create();
	return 0;
}

static void add(cachebpf_folio folio)
{
	if (!first && cachebpf_folio_index(folio) == 0)
		first = cachebpf_folio_file(folio);
	if (cachebpf_folio_file(folio) == first)
		cachebpf_list_add(queue, folio, CACHEBPF_TAIL);
}

static void evict(u64 pages_wanted)
{
	cachebpf_evict(cachebpf_list_head(queue));
}

CACHEBPF_POLICY(.policy_init = create, .folio_added = add, .evict_folios = evict);
