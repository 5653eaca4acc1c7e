/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Programs that the agent runs to look at the page cache. They hold no lock, so
 * all that they read may be changing: each result is checked against its folio.
 */
#ifndef CACHEBPF_TRACER_INSPECT_H
#define CACHEBPF_TRACER_INSPECT_H

#include "queue.h"

#define XA_MAX_DEPTH 6
#define ADOPT_BATCH QUEUE_WAKE

static u64 (*const bpf_get_current_task)(void) = (void *)35;

/* Remembers the last look-up, since victims come in runs. */
struct lookup {
	u64 mapping, memcg;
	u64 leaf, leaf_index; /* an xarray node, and the index that it starts at */
	struct identity file; /* magic is 0 if the file is not droppable */
	u32 slot;
};

/* Opening a file would break a lease on it. */
static __always_inline bool leased(struct inode *inode)
{
	struct file_lock_context *locks = PEEK(inode->i_flctx);

	return locks && PEEK(locks->flc_lease.next) != &locks->flc_lease;
}

static __always_inline void identify(struct lookup *lookup, u64 address)
{
	struct address_space *mapping = (void *)address;
	struct super_block *sb;
	struct inode *inode;

	if (lookup->mapping == address)
		return;
	inode = PEEK(mapping->host);
	sb = PEEK(inode->i_sb);
	lookup->mapping = address;
	lookup->leaf = 0;
	lookup->file.inode = PEEK(inode->i_ino);
	lookup->file.generation = PEEK(inode->i_generation);
	lookup->file.device = PEEK(sb->s_dev);
	lookup->file.magic = PEEK(sb->s_magic);
	if (!droppable(PEEK(inode->i_mode), PEEK(inode->i_nlink), lookup->file.magic) ||
	    leased(inode))
		lookup->file.magic = 0;
}

static __always_inline bool is_xa_node(u64 entry)
{
	return (entry & 3) == 2 && entry > 4096;
}

static __always_inline u64 xa_slot(u64 address, u64 offset)
{
	struct xa_node *node = (void *)address;

	return PEEK(((u64 *)node->slots)[offset % XA_CHUNK_SIZE]);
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

__noinline u32 judge(struct lookup *lookup, struct cachebpf_victim *victim)
{
	struct folio_copy copy = {};
	struct folio *folio;
	u64 entry;

	if (!lookup || !victim)
		return CACHEBPF_VICTIM_GONE;
	identify(lookup, victim->mapping);
	entry = xa_load(lookup, victim->index);
	if (!lookup->file.magic || !entry || entry & 3)
		return CACHEBPF_VICTIM_GONE;
	folio = copy_folio(&copy, entry);
	if ((u64)folio->mapping != victim->mapping || folio->index != victim->index)
		return CACHEBPF_VICTIM_GONE;
	/* This is what keeps the agent from dropping another cgroup's pages. */
	if (!lookup->memcg || folio->memcg_data != lookup->memcg) {
		if (slot_of(folio->memcg_data, false) != lookup->slot)
			return CACHEBPF_VICTIM_GONE;
		lookup->memcg = folio->memcg_data;
	}
	victim->pages = 1 << folio_order(folio);
	victim->inode = lookup->file.inode;
	victim->device = lookup->file.device;
	victim->generation = lookup->file.generation;
	victim->magic = lookup->file.magic;
	return folio_mapped(folio) ? CACHEBPF_VICTIM_MAPPED : victim->verdict;
}

static long resolve_step(u32 index, struct lookup *lookup)
{
	struct cachebpf_channel *channel = channel_at(lookup->slot);
	u64 at = index;

	barrier_var(at);
	if (!channel || at >= CACHEBPF_MAX_VICTIMS)
		return 1;
	channel->victims[at].verdict = judge(lookup, &channel->victims[at]);
	return 0;
}

/* Gives each of a slot's victims its verdict and its file. */
SEC("syscall") int cachebpf_check(u32 *slot)
{
	struct lookup lookup = { .slot = *slot };
	struct cachebpf_channel *channel = channel_at(lookup.slot);

	if (!channel)
		return 1;
	__bpf_loop(channel->nr_victims, resolve_step, &lookup, 0);
	return 0;
}

/* A walk along one LRU list, from its cold end */
struct adoption {
	u64 cursor; /* 0 at the start, and again at the end */
	u32 slot;
	u32 cgroup_fd;
	u32 node;
	u32 list; /* from the coldest on */
};

struct adoption_walk {
	struct lookup lookup;
	u64 head, cursor;
};

static __always_inline u64 memcg_of_fd(u32 fd)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct files_struct *files = PEEK(task->files);
	struct fdtable *table = PEEK(files->fdt);
	struct file **open = PEEK(table->fd), *file = PEEK(open[fd]);
	struct inode *inode = PEEK(file->f_inode);
	struct kernfs_node *node = PEEK(inode->i_private);
	struct cgroup *cgroup = PEEK(node->priv);

	return PEEK(((u64 *)cgroup->subsys)[enum_value(enum cgroup_subsys_id, memory_cgrp_id)]);
}

/* MGLRU's lists of file folios by age and zone, then the two classic ones; then 0. */
static __always_inline u64 list_head_of(struct lruvec *lruvec, u32 list)
{
	struct lruvec___6_1 *old = (void *)lruvec;
	u64 lists = 0, size = 0, zones;

	if (field_exists(lruvec->lrugen.folios)) {
		lists = (u64)lruvec->lrugen.folios;
		size = field_size(lruvec->lrugen.folios);
	} else if (field_exists(old->lrugen.lists)) {
		lists = (u64)old->lrugen.lists;
		size = field_size(old->lrugen.lists);
	}
	zones = size / (MAX_NR_GENS * 2 * 16);
	if (field_exists(lruvec->lrugen) && list < MAX_NR_GENS * zones) {
		u64 gen = (PEEK(lruvec->lrugen.min_seq[LRU_GEN_FILE]) + list / zones) % MAX_NR_GENS;

		return lists + ((gen * 2 + LRU_GEN_FILE) * zones + list % zones) * 16;
	}
	list -= MAX_NR_GENS * zones;
	return list < 2 ? (u64)lruvec->lists + (LRU_INACTIVE_FILE + list) * 16 : 0;
}

/* Returns whether the walk goes on. */
__noinline bool adopt_next(struct adoption_walk *walk)
{
	struct cachebpf_channel *channel;
	struct cachebpf_event *event;
	struct folio_copy copy = {};
	struct folio *folio = NULL;
	struct identity *file;
	u32 sequence;

	if (!walk)
		return false;
	channel = channel_at(walk->lookup.slot);
	if (!channel || queued(channel) >= QUEUE_SHED_HITS)
		return false;
	folio = copy_folio(&copy, walk->cursor - field_offset(folio->lru));
	/* A folio that left the list has taken the walk with it. */
	if (walk->cursor == walk->head || folio->memcg_data != walk->lookup.memcg ||
	    !folio_test(folio, PG_lru)) {
		walk->cursor = 0;
		return false;
	}
	walk->cursor = (u64)folio->lru.prev;
	if ((u64)folio->mapping & MAPPING_FLAGS || folio->index >> 32)
		return true;
	identify(&walk->lookup, (u64)folio->mapping);
	file = &walk->lookup.file;
	if (!file->magic)
		return true;

	event = reserve(channel, &sequence);
	event->mapping = (u64)folio->mapping;
	event->file = file_id(file->inode, file->device, file->generation);
	event->index = folio->index;
	event->kind = CACHEBPF_EVENT_ADOPT;
	event->order = folio_order(folio);
	event->flags = folio_hints(folio);
	publish(event, sequence);
	return true;
}

static long adopt_step(u32 index, struct adoption_walk *walk)
{
	return !adopt_next(walk);
}

/* Queues a batch of the folios that a cgroup has cached. Returns 1 past the last list. */
SEC("syscall") int cachebpf_adopt(struct adoption *adoption)
{
	struct mem_cgroup *memcg = (void *)memcg_of_fd(adoption->cgroup_fd);
	struct mem_cgroup_per_node *per_node =
		(void *)PEEK(((u64 *)memcg->nodeinfo)[adoption->node]);
	struct adoption_walk walk = {
		.lookup = { .memcg = (u64)memcg, .slot = adoption->slot },
		.head = list_head_of(&per_node->lruvec, adoption->list),
		.cursor = adoption->cursor,
	};
	struct list_head *head = (void *)walk.head;

	if (!per_node || !head || slot_of((u64)memcg, false) != adoption->slot)
		return 1;
	if (!walk.cursor)
		walk.cursor = (u64)PEEK(head->prev);
	__bpf_loop(ADOPT_BATCH, adopt_step, &walk, 0);
	adoption->cursor = walk.cursor;
	return 0;
}

#endif /* CACHEBPF_TRACER_INSPECT_H */
