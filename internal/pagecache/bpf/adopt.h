/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The programs that find what a cgroup has cached already. Like check.h they
 * hold no lock, and the addresses that they keep between runs may have gone stale.
 */
#ifndef PAGECACHE_ADOPT_H
#define PAGECACHE_ADOPT_H

#include "check.h"
#include "sample.h"

enum adoption_limit {
	ADOPT_BATCH = QUEUE_WAKE /* the folios that one run looks at */
};

/* A walk along one LRU list, from its cold end */
struct adoption {
	u64 memcg;
	u64 cursor; /* 0 at the start, and again at the end */
	u32 slot;
	u32 cgroup_fd;
	u32 node;
	u32 list; /* from the coldest on */
};

struct adoption_walk {
	struct lookup lookup;
	u64 memcg, head, cursor;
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

	return PEEK((
		(u64 *)cgroup->subsys)[bpf_core_enum_value(enum cgroup_subsys_id, memory_cgrp_id)]);
}

/* MGLRU's lists of file folios by age and zone, then the two classic ones; then 0. */
static __always_inline u64 list_head_of(struct lruvec *lruvec, u32 list)
{
	struct lruvec___6_1 *old = (void *)lruvec;
	u64 lists = 0, size = 0, zones;

	if (bpf_core_field_exists(lruvec->lrugen.folios)) {
		lists = (u64)lruvec->lrugen.folios;
		size = bpf_core_field_size(lruvec->lrugen.folios);
	} else if (bpf_core_field_exists(old->lrugen.lists)) {
		lists = (u64)old->lrugen.lists;
		size = bpf_core_field_size(old->lrugen.lists);
	}
	zones = size / (MAX_NR_GENS * 2 * 16);
	if (bpf_core_field_exists(lruvec->lrugen) && list < MAX_NR_GENS * zones) {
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
	struct sampling *sampling;
	struct identity *file;
	u32 sequence;
	u64 address;

	if (!walk)
		return false;
	channel = channel_at(walk->lookup.slot);
	if (!channel || queued(channel) >= QUEUE_SHED_USES)
		return false;
	address = walk->cursor - bpf_core_field_offset(folio->lru);
	folio = copy_folio(&copy, address);
	/* A folio that left the list has taken the walk with it. */
	if (walk->cursor == walk->head || memcg_of(folio->memcg_data, false) != walk->memcg ||
	    !folio_test(folio, PG_lru)) {
		walk->cursor = 0;
		return false;
	}
	walk->cursor = (u64)folio->lru.prev;
	if ((u64)folio->mapping & MAPPING_FLAGS || folio->index >> 32)
		return true;
	look_up_file(&walk->lookup, (u64)folio->mapping);
	file = &walk->lookup.file;
	if (file->file_system == CACHEBPF_FS_OTHER)
		return true;
	sampling = sampling_at(walk->lookup.slot);
	if (sampling && in_sample(sampling, file_key(file), folio->index, folio_order(folio)))
		report_sampled(walk->lookup.slot, file_key(file), folio->index, folio_order(folio),
			       SAMPLE_CACHED);
	if (channel->count_only)
		return true;

	event = reserve(channel, &sequence);
	event->mapping = (u64)folio->mapping;
	event->file = file_key(file);
	event->index = folio->index;
	event->kind = CACHEBPF_EVENT_ADOPT;
	event->order = folio_order(folio);
	event->thread_id = 0;
	event->thread_name[0] = 0;
	event->thread_name[1] = 0;
	event->flags =
		folio_hints(folio) | folio_mapped_anywhere(folio, address) * CACHEBPF_FOLIO_MAPPED;
	publish(event, sequence);
	return true;
}

static long adopt_step(u32 index, struct adoption_walk *walk)
{
	return !adopt_next(walk);
}

/* Queues a batch of the folios that adoption->memcg has cached. Returns 1 past the last list. */
SEC("syscall") int cachebpf_adopt(struct adoption *adoption)
{
	struct mem_cgroup *memcg = (void *)adoption->memcg;
	struct mem_cgroup_per_node *per_node =
		(void *)PEEK(((u64 *)memcg->nodeinfo)[adoption->node]);
	struct adoption_walk walk = {
		.lookup = { .slot = adoption->slot },
		.memcg = (u64)memcg,
		.head = list_head_of(&per_node->lruvec, adoption->list),
		.cursor = adoption->cursor,
	};
	struct list_head *head = (void *)walk.head;

	if (!per_node || !head || climb((u64)memcg) != adoption->slot)
		return 1;
	if (!walk.cursor)
		walk.cursor = (u64)PEEK(head->prev);
	bpf_loop(ADOPT_BATCH, adopt_step, &walk, 0);
	adoption->cursor = walk.cursor;
	return 0;
}

struct descent {
	u64 root, at;
	bool found;
};

/* Goes on to the next sibling, or else up. */
static long next_sibling_step(u32 index, struct descent *descent)
{
	struct cgroup_subsys_state *css = (void *)descent->at, *parent = PEEK(css->parent);
	struct list_head *next = PEEK(css->sibling.next);

	if (descent->at == descent->root || !parent || !next)
		return 1;
	descent->found = next != &parent->children;
	descent->at =
		descent->found ? (u64)next - bpf_core_field_offset(css->sibling) : (u64)parent;
	return descent->found;
}

/*
 * Steps adoption->memcg through a cgroup and all below it, and to 0 after the
 * last. That includes removed ones, which keep their pages before Linux 7.1.
 */
SEC("syscall") int cachebpf_descend(struct adoption *adoption)
{
	struct descent descent = { memcg_of_fd(adoption->cgroup_fd), adoption->memcg };
	struct cgroup_subsys_state *css = (void *)descent.at;
	struct list_head *first = PEEK(css->children.next);

	if (!descent.at) {
		adoption->memcg = descent.root;
	} else if (first && first != &css->children) {
		adoption->memcg = (u64)first - bpf_core_field_offset(css->sibling);
	} else {
		bpf_loop(MAX_CGROUP_DEPTH, next_sibling_step, &descent, 0);
		adoption->memcg = descent.found ? descent.at : 0;
	}
	return 0;
}

#endif /* PAGECACHE_ADOPT_H */
