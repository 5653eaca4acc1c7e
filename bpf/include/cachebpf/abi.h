/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What a compiled policy gives the engine that it is linked to. Policies do not
 * use this themselves. Files that users have compiled depend on every line.
 */
#ifndef CACHEBPF_ABI_H
#define CACHEBPF_ABI_H

#include <cachebpf/folio.h>

#define __CACHEBPF_ABI 2

/* The callbacks that a policy has */
enum __cachebpf_callback {
	__CACHEBPF_HAS_EVICT = 1 << 0,
	__CACHEBPF_HAS_ADMIT = 1 << 1,
	__CACHEBPF_HAS_ADDED = 1 << 2,
	__CACHEBPF_HAS_ACCESSED = 1 << 3,
	__CACHEBPF_HAS_COUNT_USE = 1 << 4,
	__CACHEBPF_HAS_REMOVED = 1 << 5,
	__CACHEBPF_HAS_READAHEAD = 1 << 6,
	__CACHEBPF_HAS_APPROXIMATE = 1 << 7, /* not a callback, but the member of that name */
};

/* Each calls the member of struct cachebpf_policy that it is named after, if there is one. */
int __cachebpf_call_policy_init(void);
int __cachebpf_call_evict_folios(u64 pages_wanted);
bool __cachebpf_call_admit_folio(cachebpf_folio folio);
int __cachebpf_call_folio_added(cachebpf_folio folio);
int __cachebpf_call_folio_accessed(cachebpf_folio folio);
u64 __cachebpf_call_count_use(u64 state);
int __cachebpf_call_folio_removed(cachebpf_folio folio);
u32 __cachebpf_call_readahead(u64 file, u64 index, u32 pages);

/* A function that the other side of the link calls. The section keeps it visible to the loader. */
#define __cachebpf_export SEC("cachebpf.exports") __noinline

#endif /* CACHEBPF_ABI_H */
