/* SPDX-License-Identifier: GPL-2.0 */
/* The writing end of a channel's queue. Any CPU may write, in any context, and none waits. */
#ifndef PAGECACHE_QUEUE_H
#define PAGECACHE_QUEUE_H

#include "controls.h"
#include "queued.h"

/*
 * How full the queue is when the agent is woken, when uses are dropped, and when all is.
 * What is left then is for the CPUs that have found room, and have yet to take it.
 */
#define QUEUE_WAKE (CACHEBPF_QUEUE_EVENTS / 4)
#define QUEUE_SHED_USES (cachebpf_queue_events / 4 * 3)
#define QUEUE_FULL (cachebpf_queue_events / 32 * 31)

MAPS_OF(SLOTS, SHARED(struct cachebpf_channel)) channels SEC(".maps");

MAPS_OF(SLOTS, SHARED(struct cachebpf_queue)) queues SEC(".maps");

/* Rings of their own for the slots that must be served quickly. They carry the ringer's CPU. */
MAPS_OF(SLOTS, RING_OF(0)) bells SEC(".maps");

static __always_inline struct cachebpf_channel *channel_at(u32 slot)
{
	void *map = slot ? bpf_map_lookup_elem(&channels, &slot) : NULL;
	u32 key = 0;

	return map ? bpf_map_lookup_elem(map, &key) : NULL;
}

static __always_inline struct cachebpf_queue *queue_at(u32 slot)
{
	void *map = bpf_map_lookup_elem(&queues, &slot);
	u32 key = 0;

	return map ? bpf_map_lookup_elem(map, &key) : NULL;
}

static __always_inline u64 queued(struct cachebpf_channel *channel)
{
	u64 tail = READ_ONCE(channel->tail);

	return READ_ONCE(channel->head) - tail;
}

/* Takes the next entry, which the policy leaves alone until publish(). */
static __always_inline struct cachebpf_event *reserve(struct cachebpf_channel *channel,
						      struct cachebpf_queue *queue, u32 *sequence)
{
	u64 position = __sync_fetch_and_add(&channel->head, 1);

	*sequence = position + 1;
	return cachebpf_event_at(queue, position);
}

static __always_inline void publish(struct cachebpf_event *event, u32 sequence)
{
	__sync_lock_test_and_set(&event->sequence, sequence);
}

static __always_inline bool ring_bell(u32 slot)
{
	void *bell = bpf_map_lookup_elem(&bells, &slot);
	u32 cpu = bpf_get_smp_processor_id();

	return bell && !bpf_ringbuf_output(bell, &cpu, sizeof(cpu), 0);
}

static __always_inline void wake_if_needed(struct cachebpf_channel *channel, u32 slot)
{
	u32 sleep;

	if (!READ_ONCE(channel->asleep) || (channel->credit > 0 && queued(channel) < QUEUE_WAKE))
		return;
	sleep = __sync_lock_test_and_set(&channel->asleep, CACHEBPF_AWAKE);
	if (sleep == CACHEBPF_AWAKE || (sleep == CACHEBPF_ASLEEP_BY_BELL && ring_bell(slot)))
		return;
	if (!wake(slot))
		WRITE_ONCE(channel->asleep, sleep);
}

#endif /* PAGECACHE_QUEUE_H */
