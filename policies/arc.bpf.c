// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/*
 * ARC (Megiddo and Modha, FAST 2003), with the paper's names.
 *
 * T1 holds the folios that were used once and T2 those that were used again,
 * both in LRU order. B1 and B2 are their ghosts. A miss that finds a ghost shows
 * which list was too short, and moves p, the target size of T1.
 *
 * Linux makes room before it says what for. So p moves after the eviction that
 * the miss caused, and takes effect one eviction later than in the paper.
 */
#include <cachebpf.h>
#include <cachebpf/ghost.h>

CACHEBPF_ABOUT("Balances recently and frequently used pages, and tunes the balance itself.",
	       "Databases and file servers whose mix of recency and frequency shifts.",
	       "Loops larger than the cache.");
CACHEBPF_CANDIDATE();

enum {
	B1,
	B2
};

/* p moves by ratios, so it has a fraction. */
#define ONE_PAGE 256

static cachebpf_list t1, t2;
static u64 p;

static int arc_init(void)
{
	t1 = cachebpf_list_create();
	t2 = cachebpf_list_create();
	cachebpf_list_move_on_use(t1, t2, CACHEBPF_TAIL);
	cachebpf_list_move_on_use(t2, t2, CACHEBPF_TAIL);
	return 0;
}

static u64 adaptation(u64 pages, u64 hit_ghosts, u64 other_ghosts)
{
	return pages * max(other_ghosts * ONE_PAGE / hit_ghosts, (u64)ONE_PAGE);
}

static void arc_added(cachebpf_folio folio)
{
	u64 b1 = cachebpf_ghost_pages(B1), b2 = cachebpf_ghost_pages(B2);
	u64 c = cachebpf_capacity(), pages = cachebpf_folio_pages(folio), room;
	cachebpf_list list = t2;

	if (cachebpf_ghost_take(B1, folio))
		p += adaptation(pages, b1, b2);
	else if (cachebpf_ghost_take(B2, folio))
		p -= min(p, adaptation(pages, b2, b1));
	else
		list = t1;
	p = min(p, c * ONE_PAGE);
	cachebpf_list_add(list, folio, CACHEBPF_TAIL);

	/* T1 and B1 hold at most c pages, and all four at most 2c. */
	room = c - min(c, cachebpf_list_pages(t1));
	cachebpf_ghost_trim(B1, room);
	room += c;
	room -= min(room, cachebpf_ghost_pages(B1) + cachebpf_list_pages(t2));
	cachebpf_ghost_trim(B2, room);
}

static void arc_replace(u64 pages_wanted)
{
	bool from_t1 = cachebpf_list_pages(t1) * ONE_PAGE > p || !cachebpf_list_pages(t2);

	cachebpf_evict(cachebpf_list_head(from_t1 ? t1 : t2));
}

static void arc_removed(cachebpf_folio folio)
{
	if (cachebpf_folio_proposed(folio))
		cachebpf_ghost_add(cachebpf_folio_list(folio) == t1 ? B1 : B2, folio);
}

CACHEBPF_POLICY(.policy_init = arc_init, .folio_added = arc_added, .evict_folios = arc_replace,
		.folio_removed = arc_removed, .approximate = true);
