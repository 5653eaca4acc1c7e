/* SPDX-License-Identifier: GPL-2.0 */
/* The hand of a clock: a walk that ends at its first victim, and always finds one soon. */
#ifndef CACHEBPF_SWEEP_H
#define CACHEBPF_SWEEP_H

#include <cachebpf/iterate.h>

/*
 * The folios that a search for one victim may spare. After a long run of hits
 * a hand could go round a whole cache, and the kernel engine has interrupts off.
 */
#define CACHEBPF_SWEEP_LIMIT 512

/* Defines a visitor for cachebpf_list_sweep(). A function body follows. */
#define CACHEBPF_SWEEPER(name, folio)                                                    \
	static __always_inline s64 name(cachebpf_folio folio);                           \
	static long name##_sweep(u32 index, cachebpf_folio *cursor)                      \
	{                                                                                \
		s64 verdict;                                                             \
		if (!*cursor)                                                            \
			return 1;                                                        \
		verdict = index < CACHEBPF_SWEEP_LIMIT ? name(*cursor) : CACHEBPF_EVICT; \
		return __cachebpf_obey(cursor, verdict) || verdict == CACHEBPF_EVICT;    \
	}                                                                                \
	static __always_inline s64 name(cachebpf_folio folio)

/*
 * Walks from `folio` until the sweeper evicts one, or the list ends. At the
 * limit it evicts the folio at hand. Gives the folio that would have come next.
 */
#define cachebpf_list_sweep(folio, sweeper)                                        \
	({                                                                         \
		cachebpf_folio __cursor = (folio);                                 \
		bpf_loop(CACHEBPF_SWEEP_LIMIT + 1, sweeper##_sweep, &__cursor, 0); \
		__cursor;                                                          \
	})

#endif /* CACHEBPF_SWEEP_H */
