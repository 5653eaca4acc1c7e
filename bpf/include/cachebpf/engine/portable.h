/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The portable engine's side of the SDK: one program, which the agent runs to
 * feed the queued events to the policy and to have it name victims.
 */
#ifndef CACHEBPF_ENGINE_PORTABLE_H
#define CACHEBPF_ENGINE_PORTABLE_H

#include <cachebpf/engine/registry.h>

enum cachebpf_operation {
	CACHEBPF_RUN_INIT,
	CACHEBPF_RUN_UPDATE, /* consume the queue, and take back victims that stayed */
	CACHEBPF_RUN_EVICT, /* name `pages` pages of victims */
	CACHEBPF_RUN_TRIM,
	CACHEBPF_RUN_AUDIT, /* list the nodes from index `pages` on; returns the next index or 0 */
};

struct cachebpf_request {
	u32 operation;
	u32 pages;
};

/* The thread that caused the event at hand */
struct {
	struct __cachebpf_thread_name name;
	u32 id;
} __cachebpf_thread;

#define __CACHEBPF_USER_SLOTS 64

/* The folio that each thread used last */
cachebpf_folio __cachebpf_last_used[__CACHEBPF_USER_SLOTS];

static __always_inline u32 __cachebpf_thread_id(void)
{
	return __cachebpf_thread.id;
}

static __always_inline void __cachebpf_get_thread_name(struct __cachebpf_thread_name *name)
{
	*name = __cachebpf_thread.name;
}

/* POSIX_FADV_DONTNEED writes dirty pages back. */
static __always_inline bool __cachebpf_proposal_starts_writeback(void)
{
	return true;
}

static __always_inline void __cachebpf_delegate_move(cachebpf_list list, cachebpf_list to,
						     bool tail)
{
}

/* Global functions are verified once, however many paths lead to them. */
__noinline int __cachebpf_added(cachebpf_folio folio, u32 why)
{
	if (folio)
		__cachebpf_on_add(folio, why);
	return 0;
}

/* Returns whether the access counts as a hit. */
__noinline bool __cachebpf_accessed(cachebpf_folio folio, u32 hints)
{
	cachebpf_folio *last = &__cachebpf_last_used[__cachebpf_thread.id % __CACHEBPF_USER_SLOTS];
	struct __cachebpf_node *node = __cachebpf_node(folio);
	bool first_use;

	if (!node)
		return false;
	first_use = !(node->flags & __CACHEBPF_NODE_USED);
	node->flags = (node->flags & ~__CACHEBPF_NODE_HINTS) | hints | __CACHEBPF_NODE_USED;
	/* Several small reads or writes of one folio in a row are one use. */
	if (*last == folio)
		return false;
	*last = folio;
	__cachebpf_on_access(folio, node->list, first_use);
	return !first_use;
}

__noinline int __cachebpf_choose(u32 pages, u32 why)
{
	struct cachebpf_channel *channel = __cachebpf_channel();

	if (!channel)
		return 0;
	__cachebpf_keep_argument(pages);
	__cachebpf_keep_argument(why);
	__cachebpf_registry.evicting = true;
	channel->held_pages = __cachebpf_on_evict(pages, why);
	__cachebpf_registry.evicting = false;
	return 0;
}

static __always_inline void __cachebpf_handle_event(struct cachebpf_channel *channel,
						    const struct cachebpf_event *event)
{
	cachebpf_folio folio = __cachebpf_find(event->mapping, event->index);
	u32 flags = event->flags & (__CACHEBPF_NODE_HINTS | CACHEBPF_FOLIO_CODE);
	u32 why = __CACHEBPF_ADD_INSERTED;

	__cachebpf_thread.id = event->thread_id;
	__cachebpf_thread.name.words[0] = event->thread_name[0];
	__cachebpf_thread.name.words[1] = event->thread_name[1];

	switch (event->kind) {
	case CACHEBPF_EVENT_INSERT:
		/* A node that is still there missed its delete. */
		if (folio)
			__cachebpf_forget(folio);
		break;
	case CACHEBPF_EVENT_ACCESS:
		if (folio) {
			if (__cachebpf_accessed(folio, flags))
				channel->hits += 1ULL << event->order;
			return;
		}
		channel->hits += 1ULL << event->order;
		__attribute__((fallthrough));
	case CACHEBPF_EVENT_ADOPT:
		if (folio)
			return;
		flags |= __CACHEBPF_NODE_USED;
		why = __CACHEBPF_ADD_ADOPTED;
		break;
	default:
		if (event->kind == CACHEBPF_EVENT_DELETE && cachebpf_folio_proposed(folio))
			channel->evictions += 1ULL << event->order;
		__cachebpf_forget(folio);
		return;
	}
	folio = __cachebpf_track(event->mapping, event->index, event->file, event->order, flags);
	__cachebpf_added(folio, why);
}

static long __cachebpf_consume_step(u32 index, void *unused)
{
	struct cachebpf_channel *channel = __cachebpf_channel();
	struct cachebpf_event *event;
	u64 tail;
	s32 lead;

	if (!channel || __cachebpf_out_of_time(index))
		return 1;
	tail = channel->tail;
	event = &channel->events[tail % CACHEBPF_QUEUE_EVENTS];
	/* An atomic read, which orders the reads of the event's other fields */
	lead = __sync_fetch_and_add(&event->sequence, 0) - (u32)(tail + 1);
	if (lead < 0)
		return 1;
	if (lead == 0)
		__cachebpf_handle_event(channel, event);
	else
		__sync_fetch_and_add(&channel->lost_events, 1);
	WRITE_ONCE(channel->tail, tail + 1);
	return 0;
}

static long __cachebpf_settle_step(u32 index, void *unused)
{
	struct cachebpf_channel *channel = __cachebpf_channel();
	struct cachebpf_victim *victim;
	struct __cachebpf_node *node;
	u64 slot = index;

	barrier_var(slot);
	if (!channel || slot >= CACHEBPF_MAX_VICTIMS)
		return 1;
	victim = &channel->victims[slot];
	node = __cachebpf_node(victim->folio);
	if (!node)
		return 0;
	if (node->flags & __CACHEBPF_NODE_PROPOSED) {
		node->flags &= ~__CACHEBPF_NODE_PROPOSED;
		__cachebpf_link(node, victim->folio, CACHEBPF_TAIL);
	}
	if (victim->verdict == CACHEBPF_VICTIM_MAPPED)
		node->flags |= CACHEBPF_FOLIO_MAPPED;
	if (victim->verdict == CACHEBPF_VICTIM_GONE)
		__cachebpf_forget(victim->folio);
	return 0;
}

/* After lost events, the tracer checks every node as it would a victim. */
static long __cachebpf_audit_step(u32 index, u32 *first)
{
	cachebpf_folio folio = __cachebpf_handle(*first + index);
	struct __cachebpf_node *node = __cachebpf_node(folio);

	if (node)
		__cachebpf_add_victim(folio, node);
	return 0;
}

SEC("syscall") int cachebpf_run(struct cachebpf_request *request)
{
	struct cachebpf_channel *channel = __cachebpf_channel();
	u32 first = request->pages;

	if (!channel)
		return -__CACHEBPF_EINVAL;
	switch (request->operation) {
	case CACHEBPF_RUN_INIT:
		return __cachebpf_on_init();
	case CACHEBPF_RUN_UPDATE:
		__bpf_loop(CACHEBPF_QUEUE_EVENTS, __cachebpf_consume_step, NULL, 0);
		__bpf_loop(channel->nr_victims, __cachebpf_settle_step, NULL, 0);
		channel->nr_victims = 0;
		break;
	case CACHEBPF_RUN_AUDIT:
		__bpf_loop(CACHEBPF_MAX_VICTIMS, __cachebpf_audit_step, &first, 0);
		first += CACHEBPF_MAX_VICTIMS;
		return first > __cachebpf_registry.nr_nodes ? 0 : first;
	default:
		__cachebpf_choose(request->pages, request->operation == CACHEBPF_RUN_TRIM ?
							  __CACHEBPF_EVICT_TRIM :
							  __CACHEBPF_EVICT_RECLAIM);
	}
	channel->tracked_pages = __cachebpf_registry.pages;
	channel->invalid_calls = __cachebpf_registry.invalid_calls;
	channel->out_of_steps = __cachebpf_registry.out_of_steps;
	return 0;
}

#endif /* CACHEBPF_ENGINE_PORTABLE_H */
