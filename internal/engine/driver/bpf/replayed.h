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
	struct cachebpf_channel *channel = __cachebpf_channel();

	return channel ? channel->read_ahead : 0;
}

static __always_inline void __cachebpf_delegate_move(cachebpf_list list, cachebpf_list to,
						     bool tail)
{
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
	node->flags = (node->flags & ~__CACHEBPF_NODE_HINTS) | (flags & __CACHEBPF_NODE_INHERITED) |
		      __CACHEBPF_NODE_USED;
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
