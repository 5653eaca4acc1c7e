/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Eviction lists. A folio is on at most one. Keep the next victim at the head:
 * a proposed folio that cannot be evicted returns to the tail of its list.
 */
#ifndef CACHEBPF_LIST_H
#define CACHEBPF_LIST_H

#include <cachebpf/folio.h>

typedef u32 cachebpf_list;

#define CACHEBPF_NO_LIST 0
#define CACHEBPF_HEAD false
#define CACHEBPF_TAIL true

/* Gives CACHEBPF_NO_LIST once the policy has 28 lists. */
__cachebpf_primitive cachebpf_list cachebpf_list_create(void);
/* Puts the folio at one end of the list, from wherever it was. These return 0 or -errno. */
__cachebpf_primitive int cachebpf_list_move(cachebpf_list list, cachebpf_folio folio, bool tail);
__cachebpf_primitive int cachebpf_list_del(cachebpf_folio folio);
/* Turns the folio's list until the folio is its head, in constant time. */
__cachebpf_primitive int cachebpf_list_rotate(cachebpf_folio folio);

/* These give CACHEBPF_NO_FOLIO at the end of the list. */
__cachebpf_primitive cachebpf_folio cachebpf_list_head(cachebpf_list list);
__cachebpf_primitive cachebpf_folio cachebpf_list_next(cachebpf_folio folio);

/* A list's size, without the folios that are proposed. */
__cachebpf_primitive u64 cachebpf_list_pages(cachebpf_list list);
/* The list that a folio is on, or was on when it was proposed. */
__cachebpf_primitive cachebpf_list cachebpf_folio_list(cachebpf_folio folio);

/* Returns the folio's pages, or 0 when the engine takes no more in this round. */
__cachebpf_primitive u32 cachebpf_propose(cachebpf_folio folio);

/*
 * Makes every re-use of a folio on `list` move it to one end of `to`, in place
 * of count_use. That is faster than a folio_accessed. Only policy_init may call it.
 */
extern int cachebpf_list_move_on_use(cachebpf_list list, cachebpf_list to, bool tail);

static __always_inline int cachebpf_list_add(cachebpf_list list, cachebpf_folio folio, bool tail)
{
	return cachebpf_list_move(list, folio, tail);
}

/* The pages still to propose in this round of eviction; 0 outside one. */
extern u64 cachebpf_pages_wanted(void);

/*
 * Proposes the folio for eviction, and takes it off its list meanwhile. Only
 * evict_folios may call it. CACHEBPF_NO_FOLIO is ignored. Returns whether the
 * engine took the proposal.
 */
extern bool cachebpf_evict(cachebpf_folio folio);

#endif /* CACHEBPF_LIST_H */
