/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Walking a list. BPF has no indirect calls, so a macro defines each callback
 * together with the bpf_loop() step that calls it.
 */
#ifndef CACHEBPF_ITERATE_H
#define CACHEBPF_ITERATE_H

#include <cachebpf/list.h>

/* What a visitor wants done with the folio that it was shown */
#define CACHEBPF_KEEP 0 /* leave it in place */
#define CACHEBPF_MOVE_TO(list) ((s64)(list)) /* to the tail of that list */
#define CACHEBPF_TO_TAIL (-1) /* to the tail of its own list */
#define CACHEBPF_EVICT (-2) /* propose it; the walk ends once no page is wanted */
#define CACHEBPF_STOP (-3) /* leave it in place, and end the walk there */

/*
 * Defines a visitor for cachebpf_list_iterate(). A function body follows. It moves
 * its folio only by its verdict: the walk goes on from wherever the folio then is.
 */
#define CACHEBPF_VISITOR(name, folio)                                      \
	static __always_inline s64 name(cachebpf_folio folio);             \
	static long name##_step(u32 index, cachebpf_folio *cursor)         \
	{                                                                  \
		return !*cursor || __cachebpf_obey(cursor, name(*cursor)); \
	}                                                                  \
	static __always_inline s64 name(cachebpf_folio folio)

/*
 * Shows the visitor up to `limit` folios, from the head on. Both forms give
 * the folio that would have come next, or CACHEBPF_NO_FOLIO at the list's end.
 */
#define cachebpf_list_iterate(list, visitor, limit) \
	cachebpf_list_iterate_from(cachebpf_list_head(list), visitor, limit)

#define cachebpf_list_iterate_from(folio, visitor, limit)      \
	({                                                     \
		cachebpf_folio __cursor = (folio);             \
		bpf_loop(limit, visitor##_step, &__cursor, 0); \
		__cursor;                                      \
	})

#define CACHEBPF_MAX_RANKED 32ULL

/* Defines a scorer for cachebpf_list_evict_lowest(). A function body follows. */
#define CACHEBPF_SCORER(name, folio)                               \
	static __always_inline s64 name(cachebpf_folio folio);     \
	static long name##_step(u32 index, cachebpf_folio *cursor) \
	{                                                          \
		if (!*cursor)                                      \
			return 1;                                  \
		__cachebpf_rank(*cursor, name(*cursor));           \
		*cursor = cachebpf_list_next(*cursor);             \
		return 0;                                          \
	}                                                          \
	static __always_inline s64 name(cachebpf_folio folio)

/*
 * Scores the first `sample` folios, and proposes the lowest: as many as are
 * wanted, but CACHEBPF_MAX_RANKED at most. The others go to the tail, in their order.
 */
#define cachebpf_list_evict_lowest(list, scorer, sample)                              \
	({                                                                            \
		__cachebpf_ranking.count = 0;                                         \
		__cachebpf_evict_ranked(cachebpf_list_iterate(list, scorer, sample)); \
	})

/* Carries out a verdict and advances the cursor. Returns whether the walk is over. */
static __always_inline bool __cachebpf_obey(cachebpf_folio *cursor, s64 verdict)
{
	cachebpf_folio folio = *cursor;

	if (verdict == CACHEBPF_STOP)
		return true;
	*cursor = cachebpf_list_next(folio);
	if (verdict == CACHEBPF_EVICT)
		return !cachebpf_evict(folio) || !cachebpf_pages_wanted();
	if (verdict == CACHEBPF_TO_TAIL)
		verdict = cachebpf_folio_list(folio);
	if (verdict != CACHEBPF_KEEP)
		cachebpf_list_move(verdict, folio, CACHEBPF_TAIL);
	return false;
}

struct __cachebpf_rank {
	s64 score;
	cachebpf_folio folio;
};

/* The lowest scores so far, in ascending order; of equal ones, the earlier comes first. */
struct {
	u64 count;
	struct __cachebpf_rank ranks[CACHEBPF_MAX_RANKED];
} __cachebpf_ranking;

static __always_inline struct __cachebpf_rank *__cachebpf_rank_at(u64 index)
{
	barrier_var(index);
	return &__cachebpf_ranking.ranks[index % CACHEBPF_MAX_RANKED];
}

/* One step of an insertion sort: sinks the last entry past a higher score. */
static long __cachebpf_sink_step(u32 index, void *unused)
{
	u64 at = __cachebpf_ranking.count - 1 - index;
	struct __cachebpf_rank *low = __cachebpf_rank_at(at - 1), *high = __cachebpf_rank_at(at);
	struct __cachebpf_rank sinking = *high;

	if (!at || low->score <= sinking.score)
		return 1;
	*high = *low;
	*low = sinking;
	return 0;
}

__noinline int __cachebpf_rank(cachebpf_folio folio, s64 score)
{
	u64 count = __cachebpf_ranking.count;
	struct __cachebpf_rank *last;

	if (count < min(cachebpf_pages_wanted(), CACHEBPF_MAX_RANKED))
		__cachebpf_ranking.count = ++count;
	else if (!count || score >= __cachebpf_rank_at(count - 1)->score)
		return 0;
	last = __cachebpf_rank_at(count - 1);
	last->score = score;
	last->folio = folio;
	__bpf_loop(CACHEBPF_MAX_RANKED, __cachebpf_sink_step, NULL, 0);
	return 0;
}

static long __cachebpf_evict_rank_step(u32 index, void *unused)
{
	return !cachebpf_evict(__cachebpf_rank_at(index)->folio) || !cachebpf_pages_wanted();
}

__noinline int __cachebpf_evict_ranked(cachebpf_folio first_unscored)
{
	if (first_unscored)
		cachebpf_list_rotate(first_unscored);
	__bpf_loop(__cachebpf_ranking.count, __cachebpf_evict_rank_step, NULL, 0);
	return 0;
}

#endif /* CACHEBPF_ITERATE_H */
