/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Walks through all that a cgroup has cached, along the kernel's LRU lists. They hold
 * no lock, and the addresses that they keep between runs may have gone stale.
 */
#ifndef PAGECACHE_LRU_H
#define PAGECACHE_LRU_H

#include "folio.h"

#define MAX_CGROUP_DEPTH 64

enum walk_limit {
	WALK_BATCH = CACHEBPF_QUEUE_EVENTS / 4 /* the folios that one run looks at */
};

/* A walk along one LRU list, from its cold end */
struct lru_walk {
	u64 memcg;
	u64 cursor; /* 0 at the start, and again at the end */
	u32 slot;
	u32 cgroup_fd;
	u32 node;
	u32 list; /* from the coldest on */
};

/* Where a run is on its list */
struct lru_place {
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

/* Returns false past the last list. */
static __always_inline bool resume_walk(struct lru_place *place, const struct lru_walk *walk)
{
	struct mem_cgroup *memcg = (void *)walk->memcg;
	struct mem_cgroup_per_node *per_node = (void *)PEEK(((u64 *)memcg->nodeinfo)[walk->node]);
	struct list_head *head =
		per_node ? (void *)list_head_of(&per_node->lruvec, walk->list) : NULL;

	place->memcg = (u64)memcg;
	place->head = (u64)head;
	place->cursor = walk->cursor ?: (u64)PEEK(head->prev);
	return head;
}

/* Copies the next folio. Returns its address, or 0 at the end of the list. */
static __always_inline u64 next_folio(struct lru_place *place, struct folio_copy *copy)
{
	struct folio *folio = NULL;
	u64 address = place->cursor - bpf_core_field_offset(folio->lru);

	folio = copy_folio(copy, address);
	/* A folio that left the list has taken the walk with it. */
	if (place->cursor == place->head || memcg_of(folio->memcg_data, false) != place->memcg ||
	    !folio_test(folio, PG_lru)) {
		place->cursor = 0;
		return 0;
	}
	place->cursor = (u64)folio->lru.prev;
	return address;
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
 * Steps walk->memcg through a cgroup and all below it, and to 0 after the
 * last. That includes removed ones, which keep their pages before Linux 7.1.
 */
SEC("syscall") int cachebpf_descend(struct lru_walk *walk)
{
	struct descent descent = { memcg_of_fd(walk->cgroup_fd), walk->memcg };
	struct cgroup_subsys_state *css = (void *)descent.at;
	struct list_head *first = PEEK(css->children.next);

	if (!descent.at) {
		walk->memcg = descent.root;
	} else if (first && first != &css->children) {
		walk->memcg = (u64)first - bpf_core_field_offset(css->sibling);
	} else {
		bpf_loop(MAX_CGROUP_DEPTH, next_sibling_step, &descent, 0);
		walk->memcg = descent.found ? descent.at : 0;
	}
	return 0;
}

#endif /* PAGECACHE_LRU_H */
