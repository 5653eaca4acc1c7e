/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The primitives in BPF memory, for the portable engine and the simulator.
 * One program runs at a time, so nothing here needs a lock.
 */
#ifndef DRIVER_REGISTRY_H
#define DRIVER_REGISTRY_H

#include "evict.h"

#include <channel.h>

#define __CACHEBPF_MAX_CHAIN 16
/* The budgets of one callback, as in the kernel engine */
#define __CACHEBPF_MAX_LIST_STEPS 16384
#define __CACHEBPF_MAX_LOOP_STEPS (1U << 18)

/* A node's flags. It takes the lowest three from its events. */
#define __CACHEBPF_NODE_HINTS (CACHEBPF_FOLIO_MAPPED | CACHEBPF_FOLIO_DIRTY)
#define __CACHEBPF_NODE_INHERITED (__CACHEBPF_NODE_HINTS | CACHEBPF_FOLIO_CODE)
#define __CACHEBPF_NODE_LIVE (1 << 3)
#define __CACHEBPF_NODE_USED (1 << 4)
#define __CACHEBPF_NODE_PROPOSED (1 << 5)
#define __CACHEBPF_NODE_AGE_STEP (1 << 6)
#define __CACHEBPF_NODE_AGE (3 * __CACHEBPF_NODE_AGE_STEP) /* ageing reviews since its last use */

/* A handle is a node's generation and index. Index 0 is no node. */
struct __cachebpf_node {
	u64 mapping;
	u64 file;
	u64 state;
	u32 index;
	u32 prev, next; /* a circular list; free nodes are chained by next */
	u32 chain; /* the next node in this one's hash bucket */
	u32 bucket; /* the head of the hash bucket with this node's index */
	u8 generation;
	u8 list;
	u8 order;
	u8 flags;
};

/* The loader sizes this as it does a CACHEBPF_TABLE. */
ARRAY_OF(1032, struct __cachebpf_node, BPF_F_MMAPABLE) cachebpf_nodes SEC(".maps");

const volatile u32 cachebpf_nodes_entries __constant = 1032;

ARRAY_OF(1, struct cachebpf_channel, BPF_F_MMAPABLE) cachebpf_channel SEC(".maps");

ARRAY_OF(1, struct cachebpf_queue, BPF_F_MMAPABLE) cachebpf_queue SEC(".maps");

struct __cachebpf_list {
	u64 pages;
	u32 head;
};

struct {
	struct __cachebpf_list lists[__CACHEBPF_LISTS];
	u64 pages;
	u64 invalid_calls;
	u32 nr_lists;
	u32 nr_folios;
	u32 nr_nodes; /* ever used */
	u32 free;
	u32 list_steps, loop_steps;
	bool out_of_steps; /* for good */
	bool evicting;
	bool missed_insertion; /* for want of a node */
} __cachebpf_registry __state;

static __always_inline cachebpf_folio __cachebpf_handle(u32 at)
{
	struct __cachebpf_node *node = element_of(cachebpf_nodes, at);

	return at && node ? (u64)node->generation << 32 | at : CACHEBPF_NO_FOLIO;
}

static __always_inline struct __cachebpf_node *__cachebpf_node(cachebpf_folio folio)
{
	struct __cachebpf_node *node = element_of(cachebpf_nodes, folio);

	return node && node->flags & __CACHEBPF_NODE_LIVE && node->generation == folio >> 32 ?
		       node :
		       NULL;
}

static __always_inline struct __cachebpf_list *__cachebpf_list_at(u64 list)
{
	barrier_var(list);
	return &__cachebpf_registry.lists[list % __CACHEBPF_LISTS];
}

static __always_inline bool __cachebpf_list_exists(cachebpf_list list)
{
	return list && list <= __cachebpf_registry.nr_lists;
}

static __always_inline bool __cachebpf_linked(struct __cachebpf_node *node)
{
	return node->list && !(node->flags & __CACHEBPF_NODE_PROPOSED);
}

static __always_inline int __cachebpf_invalid(void)
{
	__cachebpf_registry.invalid_calls++;
	return -EINVAL;
}

/* Takes the node with index `at` out of its list's ring. It keeps the list's number. */
static __always_inline void __cachebpf_unlink(struct __cachebpf_node *node, u32 at)
{
	struct __cachebpf_node *prev, *next;
	struct __cachebpf_list *list;

	if (!__cachebpf_linked(node))
		return;
	prev = element_of(cachebpf_nodes, node->prev);
	next = element_of(cachebpf_nodes, node->next);
	if (!prev || !next)
		return;
	list = __cachebpf_list_at(node->list);
	list->pages -= 1ULL << node->order;
	if (list->head == at)
		list->head = node->next == at ? 0 : node->next;
	prev->next = node->next;
	next->prev = node->prev;
}

/* Puts a node into the ring of the list whose number it has. */
static __always_inline void __cachebpf_link(struct __cachebpf_node *node, u32 at, bool tail)
{
	struct __cachebpf_node *head, *last;
	struct __cachebpf_list *list;

	if (!__cachebpf_linked(node))
		return;
	list = __cachebpf_list_at(node->list);
	list->pages += 1ULL << node->order;
	if (!list->head) {
		list->head = node->prev = node->next = at;
		return;
	}
	head = element_of(cachebpf_nodes, list->head);
	last = head ? element_of(cachebpf_nodes, head->prev) : NULL;
	if (!last)
		return;
	node->next = list->head;
	node->prev = head->prev;
	last->next = head->prev = at;
	if (!tail)
		list->head = at;
}

static __always_inline struct __cachebpf_node *__cachebpf_bucket(u64 mapping, u32 index)
{
	u64 hash = cachebpf_hash(mapping * 0x9e3779b97f4a7c15ULL + index) >> 32;

	return element_of(cachebpf_nodes, hash * cachebpf_nodes_entries >> 32);
}

__noinline cachebpf_folio __cachebpf_find(u64 mapping, u32 index)
{
	struct __cachebpf_node *node = __cachebpf_bucket(mapping, index);
	u32 at = node ? node->bucket : 0;

#pragma nounroll
	for (int i = 0; at && i < __CACHEBPF_MAX_CHAIN; i++) {
		node = element_of(cachebpf_nodes, at);
		if (!node)
			break;
		if (node->mapping == mapping && node->index == index)
			return (u64)node->generation << 32 | at;
		at = node->chain;
	}
	return CACHEBPF_NO_FOLIO;
}

/* Gives CACHEBPF_NO_FOLIO when the table is full: the folio stays with the kernel's policy. */
__noinline cachebpf_folio __cachebpf_track(u64 mapping, u32 index, u64 file, u32 order, u32 flags)
{
	u32 at = __cachebpf_registry.free ?: __cachebpf_registry.nr_nodes + 1;
	struct __cachebpf_node *node = element_of(cachebpf_nodes, at);
	struct __cachebpf_node *bucket = __cachebpf_bucket(mapping, index);

	if (!node || !bucket)
		return CACHEBPF_NO_FOLIO;
	if (__cachebpf_registry.free)
		__cachebpf_registry.free = node->next;
	else
		__cachebpf_registry.nr_nodes = at;

	node->mapping = mapping;
	node->index = index;
	node->file = file;
	node->state = 0;
	node->list = CACHEBPF_NO_LIST;
	node->order = order;
	node->flags = flags | __CACHEBPF_NODE_LIVE;
	node->chain = bucket->bucket;
	bucket->bucket = at;
	__cachebpf_registry.pages += 1ULL << node->order;
	__cachebpf_registry.nr_folios++;
	return (u64)node->generation << 32 | at;
}

/* Frees a folio's node. */
__noinline int __cachebpf_release(cachebpf_folio folio)
{
	struct __cachebpf_node *node = __cachebpf_node(folio), *other;
	u32 *link, at = folio;

	if (!node)
		return 0;
	__cachebpf_unlink(node, at);
	__cachebpf_registry.pages -= 1ULL << node->order;
	__cachebpf_registry.nr_folios--;
	node->flags = 0;
	node->generation++;
	node->next = __cachebpf_registry.free;
	__cachebpf_registry.free = at;

	other = __cachebpf_bucket(node->mapping, node->index);
	if (!other)
		return 0;
	link = &other->bucket;
#pragma nounroll
	for (int i = 0; *link && i < __CACHEBPF_MAX_CHAIN; i++) {
		if (*link == at) {
			*link = node->chain;
			break;
		}
		other = element_of(cachebpf_nodes, *link);
		if (!other)
			break;
		link = &other->chain;
	}
	return 0;
}

/* Tells the policy that the folio is gone, and frees its node. */
static __always_inline void __cachebpf_forget(cachebpf_folio folio)
{
	struct __cachebpf_node *node = POLICY_HAS(REMOVED) ? __cachebpf_node(folio) : NULL;

	if (node) {
		__cachebpf_renew_steps();
		__cachebpf_on_remove(folio, node->list);
	}
	__cachebpf_release(folio);
}

/* Defines a primitive that reads one thing from a node. */
#define __CACHEBPF_ACCESSOR(type, name, value)                         \
	__export type cachebpf_folio_##name(cachebpf_folio folio)      \
	{                                                              \
		struct __cachebpf_node *node = __cachebpf_node(folio); \
		return node ? (value) : 0;                             \
	}

__CACHEBPF_ACCESSOR(u32, pages, 1U << node->order)
__CACHEBPF_ACCESSOR(u64, file, node->file)
__CACHEBPF_ACCESSOR(u64, index, node->index)
__CACHEBPF_ACCESSOR(bool, mapped, node->flags &CACHEBPF_FOLIO_MAPPED)
__CACHEBPF_ACCESSOR(bool, proposed, node->flags &__CACHEBPF_NODE_PROPOSED)
__CACHEBPF_ACCESSOR(u64, state, node->state)
__CACHEBPF_ACCESSOR(cachebpf_list, list, node->list)

static __always_inline bool __cachebpf_is_dirty(cachebpf_folio folio)
{
	struct __cachebpf_node *node = __cachebpf_node(folio);

	return node && node->flags & CACHEBPF_FOLIO_DIRTY;
}

__export bool cachebpf_folio_dirty(cachebpf_folio folio)
{
	return __cachebpf_is_dirty(folio);
}

__export int cachebpf_folio_set_state(cachebpf_folio folio, u64 state)
{
	struct __cachebpf_node *node = __cachebpf_node(folio);

	if (!node)
		return -EINVAL;
	node->state = state;
	return 0;
}

static __always_inline u32 __cachebpf_renew_steps(void)
{
	u32 taken = max(__cachebpf_registry.list_steps, __cachebpf_registry.loop_steps);

	__cachebpf_registry.list_steps = __cachebpf_registry.loop_steps = 0;
	return taken;
}

static __always_inline cachebpf_folio __cachebpf_step_to(u32 at)
{
	if (!at || ++__cachebpf_registry.list_steps > __CACHEBPF_MAX_LIST_STEPS)
		return CACHEBPF_NO_FOLIO;
	return __cachebpf_handle(at);
}

__export u32 cachebpf_spend_steps(u32 steps)
{
	u32 left = __CACHEBPF_MAX_LOOP_STEPS - __cachebpf_registry.loop_steps;

	if (steps >= left || __cachebpf_registry.out_of_steps) {
		__cachebpf_registry.out_of_steps = true;
		return 0;
	}
	__cachebpf_registry.loop_steps += steps;
	return left - steps;
}

__export u64 cachebpf_capacity(void)
{
	struct cachebpf_channel *channel = element_of(cachebpf_channel, 0);

	return channel ? channel->capacity : 0;
}

__export int cachebpf_request_trim(void)
{
	struct cachebpf_channel *channel = element_of(cachebpf_channel, 0);

	if (channel)
		channel->trim_requested = true;
	return 0;
}

__export cachebpf_list cachebpf_list_create(void)
{
	if (__cachebpf_registry.nr_lists < __CACHEBPF_LISTS - 1)
		return ++__cachebpf_registry.nr_lists;
	__cachebpf_invalid();
	return CACHEBPF_NO_LIST;
}

__export int cachebpf_list_move(cachebpf_list list, cachebpf_folio folio, bool tail)
{
	struct __cachebpf_node *node = __cachebpf_node(folio);

	if (!node || !__cachebpf_list_exists(list))
		return __cachebpf_invalid();
	__cachebpf_unlink(node, folio);
	node->list = list;
	__cachebpf_link(node, folio, tail);
	return 0;
}

__export int cachebpf_list_del(cachebpf_folio folio)
{
	struct __cachebpf_node *node = __cachebpf_node(folio);

	if (!node)
		return __cachebpf_invalid();
	__cachebpf_unlink(node, folio);
	node->list = CACHEBPF_NO_LIST;
	return 0;
}

__export int cachebpf_list_rotate(cachebpf_folio folio)
{
	struct __cachebpf_node *node = __cachebpf_node(folio);

	if (!node || !__cachebpf_linked(node))
		return __cachebpf_invalid();
	__cachebpf_list_at(node->list)->head = folio;
	return 0;
}

__export cachebpf_folio cachebpf_list_head(cachebpf_list list)
{
	if (__cachebpf_list_exists(list))
		return __cachebpf_step_to(__cachebpf_list_at(list)->head);
	__cachebpf_invalid();
	return CACHEBPF_NO_FOLIO;
}

__export cachebpf_folio cachebpf_list_next(cachebpf_folio folio)
{
	struct __cachebpf_node *node = __cachebpf_node(folio);

	if (!node || !__cachebpf_linked(node) || node->next == __cachebpf_list_at(node->list)->head)
		return CACHEBPF_NO_FOLIO;
	return __cachebpf_step_to(node->next);
}

__export u64 cachebpf_list_pages(cachebpf_list list)
{
	return __cachebpf_list_exists(list) ? __cachebpf_list_at(list)->pages : 0;
}

/* Returns NULL when the queue has no room. */
static __always_inline struct cachebpf_victim *__cachebpf_add_victim(cachebpf_folio folio,
								     struct __cachebpf_node *node)
{
	struct cachebpf_channel *channel = element_of(cachebpf_channel, 0);
	struct cachebpf_queue *queue = element_of(cachebpf_queue, 0);
	struct cachebpf_victim *victim;
	u64 slot;

	if (!channel || !queue)
		return NULL;
	slot = channel->nr_victims;
	barrier_var(slot);
	if (slot >= CACHEBPF_MAX_VICTIMS)
		return NULL;
	channel->nr_victims = slot + 1;
	victim = &queue->victims[slot];
	victim->folio = folio;
	victim->mapping = node->mapping;
	victim->index = node->index;
	victim->verdict = CACHEBPF_VICTIM_DROP;
	return victim;
}

static __always_inline u32 __cachebpf_propose(cachebpf_folio folio)
{
	struct __cachebpf_node *node = __cachebpf_node(folio);
	struct cachebpf_victim *victim;

	if (!node || node->flags & __CACHEBPF_NODE_PROPOSED || !__cachebpf_registry.evicting) {
		__cachebpf_invalid();
		return 0;
	}
	victim = __cachebpf_add_victim(folio, node);
	if (!victim)
		return 0;
	if (node->flags & CACHEBPF_FOLIO_CODE)
		victim->verdict = CACHEBPF_VICTIM_SPARED;

	__cachebpf_unlink(node, folio);
	node->flags = (node->flags & ~CACHEBPF_FOLIO_CODE) | __CACHEBPF_NODE_PROPOSED;
	return 1U << node->order;
}

__export u32 cachebpf_propose(cachebpf_folio folio)
{
	return __cachebpf_propose(folio);
}

#endif /* DRIVER_REGISTRY_H */
