/* SPDX-License-Identifier: GPL-2.0 */
/* The program that looks ahead of a reader, to see how much is left for read-ahead to fetch. */
#ifndef PAGECACHE_AHEAD_H
#define PAGECACHE_AHEAD_H

#include "check.h"

#define AHEAD_SAMPLES 32

struct lookahead {
	u32 slot;
	u32 pages; /* how far to look */
	u32 page_shift;
};

struct ahead_walk {
	struct lookup lookup;
	u64 next, end, stride;
	u32 uncached;
};

/* Consumed events stay in the queue until they are overwritten. */
static long last_insert_step(u32 index, struct ahead_walk *walk)
{
	struct cachebpf_channel *channel = channel_at(walk->lookup.slot);
	struct cachebpf_queue *queue = queue_at(walk->lookup.slot);
	struct cachebpf_event *event;

	if (!channel || !queue)
		return 1;
	event = cachebpf_event_at(queue, channel->tail - 1 - index);
	if (event->kind != CACHEBPF_EVENT_INSERT)
		return 0;
	walk->lookup.mapping = event->mapping;
	walk->next = event->index + (1ULL << event->order);
	return 1;
}

/* An odd entry is what an evicted folio has left behind. */
__noinline bool is_cached(struct lookup *lookup, u64 index)
{
	u64 entry = lookup ? xa_load(lookup, index) : 0;

	return entry && !(entry & 1);
}

static long sample_step(u32 index, struct ahead_walk *walk)
{
	u64 page = walk->next + index * walk->stride;

	if (page >= walk->end)
		return 1;
	walk->uncached += !is_cached(&walk->lookup, page);
	return 0;
}

/* Estimates how many of the pages after the slot's last insertion exist, and are not cached. */
SEC("syscall") int cachebpf_ahead(struct lookahead *request)
{
	struct ahead_walk walk = { .lookup.slot = request->slot,
				   .stride = request->pages / AHEAD_SAMPLES };
	struct address_space *mapping;
	struct inode *inode;

	bpf_loop(QUEUE_WAKE, last_insert_step, &walk, 0);
	mapping = (void *)walk.lookup.mapping;
	if (!mapping)
		return request->pages;
	inode = PEEK(mapping->host);
	walk.end = (u64)PEEK(inode->i_size) >> request->page_shift;
	bpf_loop(AHEAD_SAMPLES, sample_step, &walk, 0);
	return walk.uncached * walk.stride;
}

#endif /* PAGECACHE_AHEAD_H */
