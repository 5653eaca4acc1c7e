/* SPDX-License-Identifier: GPL-2.0 */
/* Folios: the page cache's unit, one page or an aligned run of pages of a file. */
#ifndef CACHEBPF_FOLIO_H
#define CACHEBPF_FOLIO_H

#include <cachebpf/base.h>

/*
 * An opaque handle, valid from folio_added until folio_removed returns. The
 * engine checks every handle; with a bad one, a call does nothing and gives 0.
 */
typedef u64 cachebpf_folio;

#define CACHEBPF_NO_FOLIO 0

__cachebpf_primitive u32 cachebpf_folio_pages(cachebpf_folio folio);
/* Identifies the folio's file, also after the file has left the cache. */
__cachebpf_primitive u64 cachebpf_folio_file(cachebpf_folio folio);
/* The folio's offset in its file, in pages. */
__cachebpf_primitive u64 cachebpf_folio_index(cachebpf_folio folio);
/* These two are hints: they can be out of date. Dirty includes being written back. */
__cachebpf_primitive bool cachebpf_folio_mapped(cachebpf_folio folio);
__cachebpf_primitive bool cachebpf_folio_dirty(cachebpf_folio folio);
/* In folio_removed, tells an eviction by this policy from a truncate or a fallback. */
__cachebpf_primitive bool cachebpf_folio_proposed(cachebpf_folio folio);

/* Eight bytes that are the policy's own. The parts of a split folio inherit them. */
__cachebpf_primitive u64 cachebpf_folio_state(cachebpf_folio folio);
__cachebpf_primitive int cachebpf_folio_set_state(cachebpf_folio folio, u64 state);

/*
 * The pages that the cache can hold now: those it has, and what is free under
 * the memory limit. It moves with the limit and with the cgroup's other memory.
 */
__cachebpf_primitive u64 cachebpf_capacity(void);

/*
 * Follows a size that is measured at each eviction, starting from 0, but not its
 * jitter: engines evict in uneven batches. It falls at once, and rises when the
 * size is well above it. Shares that are costly to refill should be cut from this.
 */
static __always_inline u64 cachebpf_steady_size(u64 steady, u64 size)
{
	u64 jitter = size / 32 + min(size / 8, 128ULL);

	return steady ? max(min(steady, size), size - jitter) : size;
}

/* A well-mixed hash of file and offset: what a folio is known by once it is gone. */
static __always_inline u64 cachebpf_folio_key(cachebpf_folio folio)
{
	return cachebpf_hash(cachebpf_hash(cachebpf_folio_file(folio)) +
			     cachebpf_folio_index(folio));
}

#endif /* CACHEBPF_FOLIO_H */
