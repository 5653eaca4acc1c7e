/* SPDX-License-Identifier: GPL-2.0 */
/* What a folio says about itself. These take the kernel's own, or a copy from copy_folio(). */
#ifndef PAGECACHE_FOLIO_H
#define PAGECACHE_FOLIO_H

#include "channel.h"
#include "kernel.h"

#define flag_test(flags, flag) ((flags) >> bpf_core_enum_value(enum pageflags, flag) & 1)
#define folio_test(folio, flag) flag_test(*(u64 *)(folio), flag)

static __always_inline u32 folio_order(struct folio *folio)
{
	struct folio___6_1 *old = (void *)folio;

	if (!folio_test(folio, PG_head))
		return 0;
	return (bpf_core_field_exists(old->_folio_order) ? old->_folio_order : folio->_flags_1) &
	       0x1f;
}

/* Without _large_mapcount, this tells only about the first page of a large folio. */
static __always_inline bool folio_mapped(struct folio *folio)
{
	if (bpf_core_field_exists(folio->_large_mapcount) && folio_test(folio, PG_head))
		return folio->_large_mapcount.counter >= 0;
	return folio->_mapcount.counter >= 0;
}

/* Whether several page table entries map one page of the folio. For a large one this can miss some. */
static __always_inline bool folio_shared(struct folio *folio)
{
	if (bpf_core_field_exists(folio->_large_mapcount) && folio_test(folio, PG_head) &&
	    folio->_large_mapcount.counter >= 1 << folio_order(folio))
		return true;
	return folio->_mapcount.counter > 0;
}

static long find_mapped_step(u32 index, u64 *page)
{
	struct page *at = (void *)(*page + index * bpf_core_type_size(struct page));

	if (PEEK(at->_mapcount.counter) < 0)
		return 0;
	*page = 0;
	return 1;
}

/* folio_mapped() that is right on every kernel, and too slow for a probe on some */
static __always_inline bool folio_mapped_anywhere(struct folio *copy, u64 address)
{
	if (bpf_core_field_exists(copy->_large_mapcount) || !folio_test(copy, PG_head))
		return folio_mapped(copy);
	bpf_loop(1 << folio_order(copy), find_mapped_step, &address, 0);
	return !address;
}

static __always_inline u8 folio_hints(u64 flags, bool mapped)
{
	bool dirty = flag_test(flags, PG_dirty) | flag_test(flags, PG_writeback);
	bool used = flag_test(flags, PG_referenced) | flag_test(flags, PG_active) |
		    flag_test(flags, PG_workingset);

	return mapped * CACHEBPF_FOLIO_MAPPED | dirty * CACHEBPF_FOLIO_DIRTY |
	       !(used | dirty) * CACHEBPF_FOLIO_UNUSED;
}

/* The address of the memory cgroup that a folio's memcg_data leads to, or 0 */
static __always_inline u64 memcg_of(u64 memcg_data, bool direct)
{
	struct mem_cgroup_per_node *per_node = NULL;

	if (!memcg_data || memcg_data & MEMCG_DATA_FLAGS)
		return 0;
	/* Where each node has an obj_cgroup, folios point to that. Its owner can change. */
	if (bpf_core_field_exists(per_node->objcg))
		return (u64)GET_AT(direct, struct obj_cgroup, memcg_data, memcg);
	return memcg_data;
}

/* A folio's first two struct pages */
struct folio_copy {
	u64 words[16];
};

static __always_inline struct folio *copy_folio(struct folio_copy *copy, u64 address)
{
	struct folio *folio = (void *)copy;

	/* Only a large folio is sure to have a second struct page. */
	bpf_probe_read_kernel(copy, sizeof(*copy) / 2, (void *)address);
	if (folio_test(folio, PG_head))
		bpf_probe_read_kernel(copy, sizeof(*copy), (void *)address);
	return folio;
}

#endif /* PAGECACHE_FOLIO_H */
