/* SPDX-License-Identifier: GPL-2.0 */
/* Makes the policy's callbacks into the functions of abi.h. cachebpf.h includes this last. */
#ifndef CACHEBPF_EXPORTS_H
#define CACHEBPF_EXPORTS_H

#include <cachebpf/abi.h>

char __cachebpf_license[] SEC("license") = "GPL";

const u32 __cachebpf_abi SEC("cachebpf.abi") = __CACHEBPF_ABI;

/*
 * Never run: the loader reads the constant that this compiles to. C does not
 * allow the expression as a variable's initial value.
 */
SEC("cachebpf.callbacks") u32 __cachebpf_callbacks(void)
{
	return (__cachebpf_policy.evict_folios ? __CACHEBPF_HAS_EVICT : 0) |
	       (__cachebpf_policy.admit_folio ? __CACHEBPF_HAS_ADMIT : 0) |
	       (__cachebpf_policy.folio_added ? __CACHEBPF_HAS_ADDED : 0) |
	       (__cachebpf_policy.folio_accessed ? __CACHEBPF_HAS_ACCESSED : 0) |
	       (__cachebpf_policy.count_use ? __CACHEBPF_HAS_COUNT_USE : 0) |
	       (__cachebpf_policy.folio_removed ? __CACHEBPF_HAS_REMOVED : 0) |
	       (__cachebpf_policy.readahead ? __CACHEBPF_HAS_READAHEAD : 0) |
	       (__cachebpf_policy.approximate ? __CACHEBPF_HAS_APPROXIMATE : 0);
}

__cachebpf_export int __cachebpf_call_policy_init(void)
{
	return __cachebpf_policy.policy_init ? __cachebpf_policy.policy_init() : 0;
}

__cachebpf_export bool __cachebpf_call_admit_folio(cachebpf_folio folio)
{
	return !__cachebpf_policy.admit_folio || __cachebpf_policy.admit_folio(folio);
}

__cachebpf_export u64 __cachebpf_call_count_use(u64 state)
{
	return __cachebpf_policy.count_use ? __cachebpf_policy.count_use(state) : state;
}

__cachebpf_export u32 __cachebpf_call_readahead(u64 file, u64 index, u32 pages)
{
	return __cachebpf_policy.readahead ? __cachebpf_policy.readahead(file, index, pages) :
					     pages;
}

/* The verifier wants every global function to return a number. */
#define __CACHEBPF_EXPORT_VOID(callback, type)                          \
	__cachebpf_export int __cachebpf_call_##callback(type argument) \
	{                                                               \
		if (__cachebpf_policy.callback)                         \
			__cachebpf_policy.callback(argument);           \
		return 0;                                               \
	}

__CACHEBPF_EXPORT_VOID(evict_folios, u64)
__CACHEBPF_EXPORT_VOID(folio_added, cachebpf_folio)
__CACHEBPF_EXPORT_VOID(folio_accessed, cachebpf_folio)
__CACHEBPF_EXPORT_VOID(folio_removed, cachebpf_folio)

#endif /* CACHEBPF_EXPORTS_H */
