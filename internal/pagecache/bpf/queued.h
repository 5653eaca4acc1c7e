/* SPDX-License-Identifier: GPL-2.0 */
/* The place of an event in a queue, whose length depends on the host */
#ifndef PAGECACHE_QUEUED_H
#define PAGECACHE_QUEUED_H

#include "channel.h"

/* A power of two. The loader sets it, and makes the queue's map as much longer. */
const volatile u32 cachebpf_queue_events SEC(".rodata.queue") = CACHEBPF_QUEUE_EVENTS;

static __always_inline struct cachebpf_event *cachebpf_event_at(struct cachebpf_queue *queue,
								u64 position)
{
	struct cachebpf_event *events = queue->events;

	return events + (position & (cachebpf_queue_events - 1));
}

#endif /* PAGECACHE_QUEUED_H */
