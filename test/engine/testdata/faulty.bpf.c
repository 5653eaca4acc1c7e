// SPDX-License-Identifier: GPL-2.0
#include <cachebpf.h>

CACHEBPF_ABOUT("Misbehaves in the way that its parameter says.", "Nowhere.", "Everywhere.");

/* In the order of faulty_test.go */
enum {
	NOTHING,
	MADE_UP,
	STALE,
	FOREIGN,
	REPEATED,
	BUSY,
	FOREIGN_LIST,
	ENDLESS_LISTS,
	ENDLESS_LOOP,
	SLOW,
	NONE,
};

CACHEBPF_PARAM(fault, 0, 0, 10, "The fault.");
CACHEBPF_PARAM(foreign, 0, 0, 1LL << 62, "A handle of another policy's.");
CACHEBPF_PARAM(slow_ms, 0, 0, 1000, "How long a slow call takes.");

/* The test reads this, and gives it to another policy. */
cachebpf_folio last_added SEC(".data.shown");

static u64 (*const now_ns)(void) = (void *)5;

static cachebpf_list queue;
static cachebpf_folio last_removed;
static u64 added, count, until;

static int create(void)
{
	queue = cachebpf_list_create();
	/* The lists that FOREIGN_LIST reaches for */
	for (int i = 0; fault == NONE && i < 2; i++)
		queue = cachebpf_list_create();
	return 0;
}

static void add(cachebpf_folio folio)
{
	last_added = folio;
	/* The test locks the first pages into memory. */
	added += cachebpf_folio_pages(folio);
	if (fault != BUSY || added <= 64)
		cachebpf_list_add(queue, folio, CACHEBPF_TAIL);
}

static void remove(cachebpf_folio folio)
{
	last_removed = folio;
}

static long repeat(u32 index, cachebpf_folio *folio)
{
	cachebpf_evict(*folio);
	return 0;
}

static long inner(u32 index, void *unused)
{
	count++;
	return 0;
}

static long outer(u32 index, void *unused)
{
	bpf_loop(1 << 23, inner, NULL, 0);
	return 0;
}

static long spin(u32 index, void *unused)
{
	return now_ns() > until;
}

static void evict(u64 pages_wanted)
{
	cachebpf_folio head = cachebpf_list_head(queue);

	switch (fault) {
	case MADE_UP:
		cachebpf_evict(cachebpf_hash(++count));
		break;
	case STALE:
		cachebpf_evict(last_removed ?: head);
		break;
	case FOREIGN:
		cachebpf_evict(foreign);
		break;
	case REPEATED:
		bpf_loop(32, repeat, &head, 0);
		break;
	case BUSY:
	case NONE:
		cachebpf_evict(head);
		break;
	case FOREIGN_LIST:
		cachebpf_evict(cachebpf_list_head(queue + 2));
		break;
	case ENDLESS_LISTS:
		cachebpf_list_create();
		cachebpf_evict(head);
		break;
	case ENDLESS_LOOP:
		bpf_loop(1 << 23, outer, NULL, 0);
		break;
	case SLOW:
		/* Not bpf_loop(), whose budget would end this before the clock does */
		until = now_ns() + slow_ms * 1000000;
		__bpf_loop(1 << 23, spin, NULL, 0);
		cachebpf_evict(head);
	}
}

CACHEBPF_POLICY(.policy_init = create, .folio_added = add, .folio_removed = remove,
		.evict_folios = evict);
