/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The program that checks victims against the page cache. It holds no lock, so
 * all that it reads may be changing: each result is checked against its folio.
 */
#ifndef PAGECACHE_CHECK_H
#define PAGECACHE_CHECK_H

#include "file.h"
#include "observed.h"
#include "queue.h"
#include "route.h"

#define XA_MAX_DEPTH 6

/* Remembers the last look-up, since victims come in runs. */
struct lookup {
	u64 mapping, memcg_data;
	u64 leaf, leaf_index; /* an xarray node, and the index that it starts at */
	struct identity file;
	u32 slot;
	bool observed;
};

static __always_inline void look_up_file(struct lookup *lookup, u64 address)
{
	struct address_space *mapping = (void *)address;
	struct inode *inode;

	if (lookup->mapping == address)
		return;
	inode = PEEK(mapping->host);
	lookup->mapping = address;
	lookup->leaf = 0;
	identify(&lookup->file, inode, false);
	lookup->observed = observed((u64)inode);
}

static __always_inline bool is_xa_node(u64 entry)
{
	return (entry & 3) == 2 && entry > 4096;
}

static __always_inline u64 xa_slot(u64 address, u64 offset)
{
	struct xa_node *node = (void *)address;
	u64 entry = PEEK(((u64 *)node->slots)[offset % XA_CHUNK_SIZE]);

	/* A large folio's further slots hold the offset of its first. */
	if ((entry & 3) == 2 && entry >> 2 < XA_CHUNK_SIZE)
		return PEEK(((u64 *)node->slots)[entry >> 2]);
	return entry;
}

/* The page cache's entry for an index of lookup->mapping */
static __always_inline u64 xa_load(struct lookup *lookup, u64 index)
{
	struct address_space *mapping = (void *)lookup->mapping;
	u64 entry;

	if (lookup->leaf && lookup->leaf_index == index / XA_CHUNK_SIZE)
		return xa_slot(lookup->leaf, index);
	entry = (u64)PEEK(mapping->i_pages.xa_head);
	for (int depth = 0; depth < XA_MAX_DEPTH && is_xa_node(entry); depth++) {
		struct xa_node *node = (void *)(entry - 2);
		u8 shift = PEEK(node->shift);

		if (!shift) {
			lookup->leaf = (u64)node;
			lookup->leaf_index = index / XA_CHUNK_SIZE;
		}
		entry = xa_slot((u64)node, index >> (shift & 63));
	}
	return entry;
}

/* Copies the folio that has a page of lookup->mapping. Returns its address, or 0 if there is none. */
__noinline u64 find_folio(struct lookup *lookup, u64 index, struct folio_copy *copy)
{
	struct folio *folio;
	u64 entry;

	if (!lookup || !copy)
		return 0;
	entry = xa_load(lookup, index);
	if (!entry || entry & 3)
		return 0;
	folio = copy_folio(copy, entry);
	if ((u64)folio->mapping != lookup->mapping || (index - folio->index) >> folio_order(folio))
		return 0;
	return entry;
}

/* This is what keeps the agent from acting on another cgroup's pages. */
static __always_inline bool is_own(struct lookup *lookup, struct folio *folio)
{
	if (lookup->memcg_data && folio->memcg_data == lookup->memcg_data)
		return true;
	if (slot_of(folio->memcg_data, false) != lookup->slot)
		return false;
	lookup->memcg_data = folio->memcg_data;
	return true;
}

static __always_inline bool in_transit(struct folio *folio)
{
	return folio_test(folio, PG_locked) | folio_test(folio, PG_dirty) |
	       folio_test(folio, PG_writeback) | !folio_test(folio, PG_lru);
}

/*
 * Whether a drop would fail now. It would then wait for every CPU of the host to
 * empty its batches of folios. And it would write a dirty folio ahead of its time.
 */
static __always_inline bool busy(struct folio *folio)
{
	/* The page cache holds a reference for each page, and a file system's own data one more. */
	int references = (1 << folio_order(folio)) + folio_test(folio, PG_private);

	return in_transit(folio) | (folio->_refcount.counter > references);
}

__noinline u32 judge(struct lookup *lookup, struct cachebpf_victim *victim)
{
	struct folio_copy copy = {};
	struct folio *folio = (void *)&copy;
	u64 entry;

	if (!lookup || !victim)
		return CACHEBPF_VICTIM_GONE;
	look_up_file(lookup, victim->mapping);
	if (lookup->file.file_system == CACHEBPF_FS_OTHER)
		return CACHEBPF_VICTIM_GONE;
	entry = find_folio(lookup, victim->index, &copy);
	if (!entry || folio->index != victim->index || !is_own(lookup, folio))
		return CACHEBPF_VICTIM_GONE;
	victim->order = folio_order(folio);
	victim->inode = lookup->file.inode;
	victim->device = lookup->file.device;
	victim->generation = lookup->file.generation;
	victim->subvolume = lookup->file.subvolume;
	victim->file_system = lookup->file.file_system;
	if (lookup->observed)
		return CACHEBPF_VICTIM_OBSERVED;
	if (!folio_mapped_anywhere(folio, entry))
		return busy(folio) ? CACHEBPF_VICTIM_SPARED : victim->verdict;
	if (folio_shared(folio) || victim->verdict != CACHEBPF_VICTIM_DROP)
		return CACHEBPF_VICTIM_MAPPED;
	return in_transit(folio) ? CACHEBPF_VICTIM_SPARED : CACHEBPF_VICTIM_MAPPED_ONCE;
}

static long resolve_step(u32 index, struct lookup *lookup)
{
	struct cachebpf_queue *queue = queue_at(lookup->slot);
	u64 at = index;

	barrier_var(at);
	if (!queue || at >= CACHEBPF_MAX_VICTIMS)
		return 1;
	queue->victims[at].verdict = judge(lookup, &queue->victims[at]);
	return 0;
}

/* Gives each of a slot's victims its verdict and its file. */
SEC("syscall") int cachebpf_check(u32 *slot)
{
	struct lookup lookup = { .slot = *slot };
	struct cachebpf_channel *channel = channel_at(lookup.slot);

	if (!channel)
		return 1;
	bpf_loop(channel->nr_victims, resolve_step, &lookup, 0);
	return 0;
}

#endif /* PAGECACHE_CHECK_H */
