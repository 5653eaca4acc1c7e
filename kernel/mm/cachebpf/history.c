// SPDX-License-Identifier: GPL-2.0
/*
 * Hash tables in which a policy remembers folios that have left the cache. A BPF
 * map would have to be sized for the limit; these grow with the cache, a page at
 * a time, by linear hashing.
 */
#include "internal.h"

/* For each folio that the registry has had room for */
#define BYTES_PER_FOLIO	24

static u32 pages_for(unsigned long nr_folios)
{
	return nr_folios * BYTES_PER_FOLIO / PAGE_SIZE + 1;
}

/* One more page takes hashes only from the one that lacks its highest bit. */
static u32 linear_hash(u32 hash, u32 nr_pages)
{
	u32 mask = U32_MAX >> __builtin_clz(nr_pages);

	return (hash & mask) < nr_pages ? hash & mask : hash & (mask >> 1);
}

int cachebpf_history_init(struct cachebpf_domain *domain)
{
	int err = 0;

	for (int i = 0; i < CACHEBPF_NR_HISTORIES && !err; i++)
		err = cachebpf_table_init(&domain->histories[i].table, pages_for(totalram_pages()));
	return err;
}

/* The new page takes over half of an older one's hashes. Needs the lock. */
static void grow(struct cachebpf_domain *domain, enum cachebpf_history_kind kind)
{
	struct cachebpf_history *history = &domain->histories[kind];
	u32 nr = history->nr_pages;
	void *page = cachebpf_table_extend(&domain->registry.memory, &history->table, nr,
					   CACHEBPF_GFP);

	if (!page)
		return;
	if (nr && kind == CACHEBPF_HISTORY_COUNTS)
		memcpy(page, cachebpf_table_page(&history->table, nr - rounddown_pow_of_two(nr)),
		       PAGE_SIZE);
	/* Whoever sees the new count also sees the page. */
	smp_store_release(&history->nr_pages, nr + 1);
	cachebpf_charge(domain);
}

/* Returns the slot of @size bytes, a power of two, for @hash. It is NULL without memory. */
void *cachebpf_history_slot(struct cachebpf_call *call, enum cachebpf_history_kind kind, u32 hash,
			    u32 size)
{
	struct cachebpf_history *history = &call->domain->histories[kind];
	u32 slot_bits = PAGE_SHIFT - ilog2(size), nr_pages, page;

	if (call->locked && history->nr_pages < pages_for(call->domain->registry.nr_nodes))
		grow(call->domain, kind);
	/* Pairs with the release in grow(). */
	nr_pages = smp_load_acquire(&history->nr_pages);
	if (!nr_pages)
		return NULL;
	page = linear_hash(hash >> slot_bits, nr_pages);
	return cachebpf_table_page(&history->table, page) + (hash * size & ~PAGE_MASK);
}
