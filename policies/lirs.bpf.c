// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/*
 * LIRS (Jiang and Zhang, SIGMETRICS 2002).
 *
 * Most of the cache belongs to LIR folios, whose last two uses were close
 * together. The rest, the HIR folios, pass through a short queue. A HIR folio
 * becomes LIR when it is used twice within the idle time of the oldest LIR one.
 *
 * The paper's stack S is kept in two parts, ordered by one clock: the LIR list,
 * and a ghost queue with the last use of each HIR folio, cached or not. A LIR
 * folio's state is the time of its last use. What is older than the oldest LIR
 * folio is not in S, so S needs no pruning.
 */
#include <cachebpf.h>
#include <cachebpf/ghost.h>

CACHEBPF_ABOUT("Keeps the pages with the shortest distance between their last two uses.",
	       "Loops and scans mixed with a hot set, such as joins and builds.",
	       "Working sets that drift: a new page is usually read twice.");
CACHEBPF_CANDIDATE();

CACHEBPF_PARAM(hir, 1, 1, 50, "The percentage of the cache for pages on trial.");

#define STACK 0

static cachebpf_list lir_list, hir_queue;
/* The pages on both lists when the cache is full. The capacity also counts read-ahead. */
static u64 full_size;

static __always_inline u64 lir_share(void)
{
	u64 size = full_size ?: cachebpf_capacity();

	return size - min(size, max(size * hir / 100, 1ULL));
}

static int lirs_init(void)
{
	lir_list = cachebpf_list_create();
	hir_queue = cachebpf_list_create();
	return 0;
}

CACHEBPF_VISITOR(demote, folio)
{
	return cachebpf_list_pages(lir_list) > lir_share() ? CACHEBPF_MOVE_TO(hir_queue) :
							     CACHEBPF_STOP;
}

static __always_inline void push_lir(cachebpf_folio folio)
{
	cachebpf_list_move(lir_list, folio, CACHEBPF_TAIL);
	cachebpf_folio_set_state(folio, cachebpf_ghost_now(STACK));
}

/* A use of a HIR folio, whether it hit or missed */
static __always_inline void use_hir(cachebpf_folio folio)
{
	u32 bottom = cachebpf_folio_state(cachebpf_list_head(lir_list));
	s64 last_use = cachebpf_ghost_take_time(STACK, folio);
	bool in_stack = last_use >= 0 && (s32)(last_use - bottom) >= 0;

	if (in_stack ||
	    cachebpf_list_pages(lir_list) + cachebpf_folio_pages(folio) <= lir_share()) {
		push_lir(folio);
		cachebpf_list_iterate(lir_list, demote, 8);
	} else {
		cachebpf_list_move(hir_queue, folio, CACHEBPF_TAIL);
		cachebpf_ghost_add(STACK, folio);
		cachebpf_ghost_trim(STACK, 2 * cachebpf_capacity() -
						   min(lir_share(), cachebpf_capacity()));
	}
}

static void lirs_accessed(cachebpf_folio folio)
{
	if (cachebpf_folio_list(folio) == lir_list)
		push_lir(folio);
	else
		use_hir(folio);
}

static void lirs_evict(u64 pages_wanted)
{
	full_size = cachebpf_steady_size(full_size, cachebpf_list_pages(lir_list) +
							    cachebpf_list_pages(hir_queue));
	cachebpf_list_iterate(lir_list, demote, 8);
	cachebpf_evict(cachebpf_list_head(hir_queue));
}

CACHEBPF_POLICY(.policy_init = lirs_init, .folio_added = use_hir, .folio_accessed = lirs_accessed,
		.evict_folios = lirs_evict, .approximate = true);
