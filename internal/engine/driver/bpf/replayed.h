/* SPDX-License-Identifier: GPL-2.0 */
/* Showing a policy events after the fact, as the portable engine and the simulator do. */
#ifndef DRIVER_REPLAYED_H
#define DRIVER_REPLAYED_H

#include "registry.h"

/* The thread that caused the event at hand */
struct {
	struct __cachebpf_thread_name name;
	u32 id;
} __cachebpf_thread __state;

static __always_inline u32 __cachebpf_thread_id(void)
{
	return __cachebpf_thread.id;
}

static __always_inline void __cachebpf_get_thread_name(struct __cachebpf_thread_name *name)
{
	*name = __cachebpf_thread.name;
}

static __always_inline bool __cachebpf_sees_writeback(void)
{
	return false;
}

static __always_inline u64 __cachebpf_read_ahead(void)
{
	struct cachebpf_channel *channel = element_of(cachebpf_channel, 0);

	return channel ? channel->read_ahead : 0;
}

static __always_inline void __cachebpf_delegate_move(cachebpf_list list, cachebpf_list to,
						     bool tail)
{
}

static __always_inline u32 __cachebpf_take_from_sdk(cachebpf_folio folio)
{
	struct __cachebpf_node *node = __cachebpf_node(folio);

	if (!node || !__cachebpf_is_sdk_list(node->list))
		return 0;
	__cachebpf_unlink(node, folio);
	node->list = CACHEBPF_NO_LIST;
	node->state = 0;
	return 1U << node->order;
}

static __always_inline bool __cachebpf_engine_queues(void)
{
	return false;
}

static __always_inline u64 cachebpf_folio_mapping(cachebpf_folio folio)
{
	struct __cachebpf_node *node = __cachebpf_node(folio);

	return node ? node->mapping : 0;
}

static __always_inline bool cachebpf_folio_idle(cachebpf_folio folio)
{
	struct __cachebpf_node *node = __cachebpf_node(folio);

	return node && (node->flags & __CACHEBPF_NODE_AGE) == __CACHEBPF_NODE_AGE;
}

/* The nodes that the present round of a review has yet to see */
struct {
	u32 next, end;
	bool ages;
} __cachebpf_review __state;

static long __cachebpf_review_skip_step(u32 index, cachebpf_folio *found)
{
	u32 at = __cachebpf_review.next;
	struct __cachebpf_node *node = element_of(cachebpf_nodes, at);

	if (!node || at >= __cachebpf_review.end)
		return 1;
	__cachebpf_review.next++;
	if (!(node->flags & __CACHEBPF_NODE_LIVE) || node->flags & __CACHEBPF_NODE_PROPOSED)
		return 0;
	if (__cachebpf_review.ages && (node->flags & __CACHEBPF_NODE_AGE) != __CACHEBPF_NODE_AGE)
		node->flags += __CACHEBPF_NODE_AGE_STEP;
	*found = (u64)node->generation << 32 | at;
	return 1;
}

/* A global function, which spares the verifier a loop within a loop */
__noinline cachebpf_folio __cachebpf_next_to_review(void)
{
	cachebpf_folio found = CACHEBPF_NO_FOLIO;

	bpf_loop(CACHEBPF_MAX_VICTIMS, __cachebpf_review_skip_step, &found, 0);
	return found;
}

static __always_inline cachebpf_folio cachebpf_review_next(void)
{
	return __cachebpf_next_to_review();
}

static __always_inline void __cachebpf_added(cachebpf_folio folio, u32 why)
{
	__cachebpf_renew_steps();
	if (folio)
		__cachebpf_on_add(folio, why);
}

/* Returns whether the access counts as a hit. `flags` are the event's. */
static __always_inline bool __cachebpf_accessed(cachebpf_folio folio, u32 flags)
{
	struct __cachebpf_node *node = __cachebpf_node(folio);
	bool first_use;

	if (!node)
		return false;
	first_use = !(node->flags & __CACHEBPF_NODE_USED);
	node->flags = (node->flags & ~(__CACHEBPF_NODE_HINTS | __CACHEBPF_NODE_AGE)) |
		      (flags & __CACHEBPF_NODE_INHERITED) | __CACHEBPF_NODE_USED;
	if (flags & CACHEBPF_USE_REPEATED && !first_use)
		return false;
	__cachebpf_renew_steps();
	__cachebpf_on_access(folio, node->list, first_use);
	return !first_use;
}

static __always_inline void __cachebpf_choose(struct cachebpf_channel *channel, u32 pages, u32 why)
{
	__cachebpf_renew_steps();
	__cachebpf_registry.evicting = true;
	channel->held_pages = __cachebpf_on_evict(pages, why);
	__cachebpf_registry.evicting = false;
}

#endif /* DRIVER_REPLAYED_H */
