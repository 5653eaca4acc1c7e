// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/* Most recently used: in a loop, the page just read is the one needed last. */
#include <cachebpf.h>

CACHEBPF_ABOUT("Evicts the page that was used last.",
	       "Repeated scans of more data than fits, such as code search and training epochs.",
	       "Hot sets and changing data: it evicts what is popular and keeps what is stale.");
CACHEBPF_CANDIDATE();

CACHEBPF_PARAM(skip, 16, 0, 1024,
	       "The newest folios to spare, since readers may still be in them.");

static cachebpf_list stack;

static int mru_init(void)
{
	stack = cachebpf_list_create();
	cachebpf_list_move_on_use(stack, stack, CACHEBPF_HEAD);
	return 0;
}

static void mru_added(cachebpf_folio folio)
{
	cachebpf_list_add(stack, folio, CACHEBPF_HEAD);
}

/* A few large folios can be most of a small cache, so there is a bound in pages too. */
static s64 pages_to_spare;

CACHEBPF_VISITOR(spare, folio)
{
	if (pages_to_spare <= 0)
		return CACHEBPF_STOP;
	pages_to_spare -= cachebpf_folio_pages(folio);
	return CACHEBPF_KEEP;
}

CACHEBPF_VISITOR(take, folio)
{
	return CACHEBPF_EVICT;
}

static void mru_evict(u64 pages_wanted)
{
	cachebpf_folio first;

	pages_to_spare = max(skip, (s64)(cachebpf_capacity() / 32));
	first = cachebpf_list_iterate(stack, spare, skip);
	cachebpf_list_iterate_from(first ?: cachebpf_list_head(stack), take, pages_wanted);
}

CACHEBPF_POLICY(.policy_init = mru_init, .folio_added = mru_added, .evict_folios = mru_evict,
		.approximate = true);
