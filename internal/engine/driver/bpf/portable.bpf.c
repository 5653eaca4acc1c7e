// SPDX-License-Identifier: GPL-2.0
/*
 * The portable engine's driver: one program, which the agent runs to feed the
 * queued events to the policy and to have it name victims.
 */
#include "queued.h"
#include "rehash.h"
#include "simulator.h"

enum cachebpf_operation {
	CACHEBPF_RUN_INIT,
	/*
	 * Consume the queue, and take back the victims that stayed; returns the folios.
	 * If `pages` is not 0, only consume so many events.
	 */
	CACHEBPF_RUN_UPDATE,
	CACHEBPF_RUN_EVICT, /* name `pages` pages of victims */
	CACHEBPF_RUN_TRIM,
	CACHEBPF_RUN_AUDIT, /* list the nodes from index `pages` on; returns the next index or 0 */
	CACHEBPF_RUN_REHASH, /* do part `pages` of rehash.h; returns whether there is another */
	CACHEBPF_RUN_REVIEW, /* a round of review.h; `pages` and the result are as in an audit */
	CACHEBPF_RUN_AGE, /* the same, and the folios age */
};

struct cachebpf_request {
	enum cachebpf_operation operation;
	u32 pages;
};

/*
 * Returns whether the event is to be handled again: an adoption turns into the folio's
 * earlier re-uses. A loop here would have the verifier go through the policy twice.
 */
static __always_inline bool __cachebpf_handle_event(struct cachebpf_channel *channel,
						    struct cachebpf_event *event)
{
	cachebpf_folio folio = __cachebpf_find(event->mapping, event->index);
	u32 flags = event->flags & __CACHEBPF_NODE_INHERITED;
	u32 why = __CACHEBPF_ADD_ADOPTED;

	if (__cachebpf_has_threads) {
		__cachebpf_thread.id = event->thread_id;
		/* The first pattern stands in for any name that matches, and no name for any other. */
		__cachebpf_thread.name = (struct __cachebpf_thread_name){};
		if (event->flags & CACHEBPF_THREAD_MATCHES)
			__cachebpf_thread.name = __cachebpf_patterns[0].bytes;
	}

	switch (event->kind) {
	case CACHEBPF_EVENT_INSERT:
		/* A node that is still there missed its delete. */
		if (folio)
			__cachebpf_forget(folio);
		why = __CACHEBPF_ADD_INSERTED;
		break;
	case CACHEBPF_EVENT_ACCESS:
		if (folio) {
			if (__cachebpf_accessed(folio, event->flags) && !event->reuses)
				channel->hits += 1ULL << event->order;
			return event->reuses && --event->reuses;
		}
		/*
		 * The folio's insertion was missed, so only Linux knows whether it was used before.
		 * Its marks prove nothing at a fault: MGLRU sets them on all that a fault reads.
		 */
		if (!(event->flags &
		      (CACHEBPF_FOLIO_UNUSED | CACHEBPF_USE_REPEATED | CACHEBPF_FOLIO_MAPPED)))
			channel->hits += 1ULL << event->order;
		flags |= __CACHEBPF_NODE_USED;
		break;
	case CACHEBPF_EVENT_ADOPT:
		if (folio)
			return false;
		if (event->reuses || !(event->flags & CACHEBPF_FOLIO_UNUSED))
			flags |= __CACHEBPF_NODE_USED;
		/* What came while the table was full has not been through admission. */
		if (__cachebpf_registry.missed_insertion)
			why = __CACHEBPF_ADD_IN_USE;
		break;
	case CACHEBPF_EVENT_DELETE:
	case CACHEBPF_EVENT_RECLAIM:
		if (event->kind == CACHEBPF_EVENT_DELETE && cachebpf_folio_proposed(folio))
			channel->evictions += 1ULL << event->order;
		if (event->kind == CACHEBPF_EVENT_RECLAIM &&
		    __cachebpf_is_safe(folio, __cachebpf_registry.pages))
			channel->kept_reclaimed += 1ULL << event->order;
		__cachebpf_forget(folio);
		return false;
	default:
		return false;
	}
	folio = __cachebpf_track(event->mapping, event->index, event->file, event->order, flags);
	if (!folio && event->kind == CACHEBPF_EVENT_INSERT)
		__cachebpf_registry.missed_insertion = true;
	if (folio && event->kind == CACHEBPF_EVENT_INSERT && event->asked)
		cachebpf_folio_set_state(folio, __CACHEBPF_ASKED);
	__cachebpf_added(folio, why);
	if (!folio || event->kind != CACHEBPF_EVENT_ADOPT)
		return false;
	event->kind = CACHEBPF_EVENT_ACCESS;
	return event->reuses;
}

struct __cachebpf_update {
	struct cachebpf_channel *channel;
	struct cachebpf_queue *queue;
};

static long __cachebpf_consume_step(u32 index, struct __cachebpf_update *update)
{
	struct cachebpf_channel *channel = update->channel;
	struct cachebpf_event *event;
	u64 tail;
	s32 lead;

	if (__cachebpf_out_of_time(index))
		return 1;
	tail = channel->tail;
	event = cachebpf_event_at(update->queue, tail);
	/* An atomic read, which orders the reads of the event's other fields */
	lead = __sync_fetch_and_add(&event->sequence, 0) - (u32)(tail + 1);
	if (lead < 0)
		return 1;
	if (lead > 0)
		__sync_fetch_and_add(&channel->lost_events, 1);
	else if (__cachebpf_handle_event(channel, event))
		return 0;
	WRITE_ONCE(channel->tail, tail + 1);
	return 0;
}

static long __cachebpf_settle_step(u32 index, struct __cachebpf_update *update)
{
	struct cachebpf_victim *victim;
	struct __cachebpf_node *node;
	u64 slot = index;

	barrier_var(slot);
	if (slot >= CACHEBPF_MAX_VICTIMS)
		return 1;
	victim = &update->queue->victims[slot];
	node = __cachebpf_node(victim->folio);
	if (!node)
		return 0;
	if (node->flags & __CACHEBPF_NODE_PROPOSED) {
		node->flags &= ~__CACHEBPF_NODE_PROPOSED;
		__cachebpf_link(node, victim->folio, CACHEBPF_TAIL);
	}
	if (victim->verdict == CACHEBPF_VICTIM_MAPPED ||
	    victim->verdict == CACHEBPF_VICTIM_MAPPED_ONCE)
		node->flags |= CACHEBPF_FOLIO_MAPPED;
	if (victim->verdict == CACHEBPF_VICTIM_GONE)
		__cachebpf_forget(victim->folio);
	return 0;
}

/* After lost events, every node is checked as a victim would be. */
static long __cachebpf_audit_step(u32 index, u32 *first)
{
	cachebpf_folio folio = __cachebpf_handle(*first + index);
	struct __cachebpf_node *node = __cachebpf_node(folio);

	if (node)
		__cachebpf_add_victim(folio, node);
	return 0;
}

static __always_inline void __cachebpf_share_patterns(struct cachebpf_channel *channel)
{
	channel->nr_patterns = __cachebpf_nr_patterns;
	for (u32 i = 0; __cachebpf_has_threads && i < CACHEBPF_THREAD_PATTERNS * 2; i++) {
		channel->patterns[i / 2].bytes[i % 2] =
			__cachebpf_patterns[i / 2].bytes.words[i % 2];
		channel->patterns[i / 2].mask[i % 2] = __cachebpf_patterns[i / 2].mask.words[i % 2];
	}
}

SEC("syscall") int cachebpf_run(struct cachebpf_request *request)
{
	struct cachebpf_channel *channel = element_of(cachebpf_channel, 0);
	struct __cachebpf_update update = { channel, element_of(cachebpf_queue, 0) };
	u32 first = request->pages;

	if (!channel || !update.queue)
		return -EINVAL;
	switch (request->operation) {
	case CACHEBPF_RUN_INIT:
		__cachebpf_share_patterns(channel);
		return __cachebpf_on_init();
	case CACHEBPF_RUN_UPDATE:
		bpf_loop(first ?: CACHEBPF_QUEUE_EVENTS, __cachebpf_consume_step, &update, 0);
		if (first)
			break;
		bpf_loop(channel->nr_victims, __cachebpf_settle_step, &update, 0);
		channel->nr_victims = 0;
		break;
	case CACHEBPF_RUN_AUDIT:
		bpf_loop(CACHEBPF_MAX_VICTIMS, __cachebpf_audit_step, &first, 0);
		first += CACHEBPF_MAX_VICTIMS;
		return first > __cachebpf_registry.nr_nodes ? 0 : first;
	case CACHEBPF_RUN_REHASH:
		return __cachebpf_rehash(request->pages);
	case CACHEBPF_RUN_REVIEW:
	case CACHEBPF_RUN_AGE:
		__cachebpf_review.next = first;
		__cachebpf_review.end = first += CACHEBPF_MAX_VICTIMS;
		__cachebpf_review.ages = request->operation == CACHEBPF_RUN_AGE;
		__cachebpf_choose(channel, 0, __CACHEBPF_EVICT_REVIEW);
		return first > __cachebpf_registry.nr_nodes ? 0 : first;
	case CACHEBPF_RUN_EVICT:
	case CACHEBPF_RUN_TRIM:
		__cachebpf_choose(channel, request->pages,
				  request->operation == CACHEBPF_RUN_TRIM ?
					  __CACHEBPF_EVICT_TRIM :
					  __CACHEBPF_EVICT_RECLAIM);
		break;
	default:
		return -EINVAL;
	}
	channel->tracked_pages = __cachebpf_registry.pages;
	channel->invalid_calls = __cachebpf_registry.invalid_calls;
	channel->out_of_steps = __cachebpf_registry.out_of_steps;
	return __cachebpf_registry.nr_folios;
}
