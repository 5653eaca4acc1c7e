/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Ghost queues: the memory of folios that have left the cache, oldest out
 * first. A policy that includes this file has two, 0 and 1, for 24 bytes a page.
 * They are made to hold as many pages between them as the cache does.
 *
 * A queue is not a linked list. A ghost is a fingerprint in a hash table,
 * stamped with its queue's time, and a queue forgets all ghosts of one time by
 * moving its horizon past it. A tick is 1/512 of the capacity.
 *
 * In folio_accessed, call a list function first: these do not lock.
 */
#ifndef CACHEBPF_GHOST_H
#define CACHEBPF_GHOST_H

#include <cachebpf/folio.h>
#include <cachebpf/history.h>

#define __CACHEBPF_GHOST_WAYS 8
#define __CACHEBPF_GHOST_TICKS_PER_CACHE 512
#define __CACHEBPF_GHOST_TICKS 4096
#define __CACHEBPF_GHOST_TRIM_STEPS 64

struct __cachebpf_ghost {
	u32 tag; /* from the top: fingerprint, order (4 bits), queue (1 bit); 0 if unused */
	u32 time;
};

struct __cachebpf_ghost_bucket {
	struct __cachebpf_ghost ways[__CACHEBPF_GHOST_WAYS];
};

/* Three places for each ghost, so that a bucket seldom overflows */
CACHEBPF_TABLE(cachebpf_ghosts, struct __cachebpf_ghost_bucket, 3 * 1024 / __CACHEBPF_GHOST_WAYS);

struct __cachebpf_ghost_queue {
	u64 pages;
	u32 horizon, now;
	u32 orders; /* a bit for each folio order that was ever added */
	u32 pages_at[__CACHEBPF_GHOST_TICKS];
} __cachebpf_ghost_queues[2];

static __always_inline struct __cachebpf_ghost_queue *__cachebpf_ghost_queue(u64 queue)
{
	barrier_var(queue);
	return &__cachebpf_ghost_queues[queue & 1];
}

static __always_inline u32 *__cachebpf_ghost_pages_at(struct __cachebpf_ghost_queue *q, u64 time)
{
	barrier_var(time);
	return &q->pages_at[time % __CACHEBPF_GHOST_TICKS];
}

/* Finds the bucket and tag of the folio of that order which covers `index`. */
static __always_inline struct __cachebpf_ghost_bucket *
__cachebpf_ghost_locate(u32 queue, u64 file, u64 index, u32 order, u32 *tag)
{
	u64 hash = cachebpf_hash(cachebpf_hash(file) + (index >> order << 4 | order));

	*tag = (u32)hash << 5 | 1U << 31 | order << 1 | (queue & 1);
	return __cachebpf_history_slot(cachebpf_ghosts, __CACHEBPF_HISTORY_ENTRIES, hash >> 32);
}

/* Gives 0 for a place that is free, and otherwise more the longer its ghost has to live. */
__noinline u32 __cachebpf_ghost_life(u32 tag, u32 time)
{
	struct __cachebpf_ghost_queue *q = __cachebpf_ghost_queue(tag);

	return tag && time - q->horizon <= q->now - q->horizon ? time - q->horizon + 1 : 0;
}

/* Takes a ghost's pages off its queue. Returns whether it was still on it. */
static __always_inline bool __cachebpf_ghost_release(struct __cachebpf_ghost *ghost)
{
	struct __cachebpf_ghost_queue *q = __cachebpf_ghost_queue(ghost->tag);
	bool alive = __cachebpf_ghost_life(ghost->tag, ghost->time);
	u32 pages = 1U << (ghost->tag >> 1 & 15);

	if (alive) {
		*__cachebpf_ghost_pages_at(q, ghost->time) -= pages;
		q->pages -= pages;
	}
	ghost->tag = 0;
	return alive;
}

static __always_inline void __cachebpf_ghost_forget_oldest(struct __cachebpf_ghost_queue *q)
{
	u32 *pages = __cachebpf_ghost_pages_at(q, q->horizon);

	q->pages -= *pages;
	*pages = 0;
	if (q->horizon++ == q->now)
		q->now++;
}

static __always_inline u64 cachebpf_ghost_pages(u32 queue)
{
	return __cachebpf_ghost_queue(queue)->pages;
}

/* A time later than that of every ghost in the queue. It wraps: compare by subtracting. */
static __always_inline u32 cachebpf_ghost_now(u32 queue)
{
	struct __cachebpf_ghost_queue *q = __cachebpf_ghost_queue(queue);

	return q->now + (*__cachebpf_ghost_pages_at(q, q->now) != 0);
}

/* Remembers the folio. The queue grows until cachebpf_ghost_trim(). */
__noinline int cachebpf_ghost_add(u32 queue, cachebpf_folio folio)
{
	struct __cachebpf_ghost_queue *q = __cachebpf_ghost_queue(queue);
	u32 order = cachebpf_bit_length(cachebpf_folio_pages(folio) >> 1) & 15;
	u32 tag, least = ~0U, *pages;
	struct __cachebpf_ghost_bucket *bucket;
	struct __cachebpf_ghost *ghost;
	u64 way;

	bucket = __cachebpf_ghost_locate(queue, cachebpf_folio_file(folio),
					 cachebpf_folio_index(folio), order, &tag);
	if (!bucket)
		return 0;
	/* The way rides in the low bits, which leaves the verifier one value to follow. */
	for (u32 i = 0; i < __CACHEBPF_GHOST_WAYS && least >= __CACHEBPF_GHOST_WAYS; i++) {
		u32 life = __cachebpf_ghost_life(bucket->ways[i].tag, bucket->ways[i].time);

		least = min(least, life * __CACHEBPF_GHOST_WAYS + i);
	}
	way = least;
	barrier_var(way);
	ghost = &bucket->ways[way % __CACHEBPF_GHOST_WAYS];
	__cachebpf_ghost_release(ghost);

	ghost->tag = tag;
	ghost->time = q->now;
	q->orders |= 1U << order;
	q->pages += 1U << order;
	pages = __cachebpf_ghost_pages_at(q, q->now);
	*pages += 1U << order;
	if (*pages < cachebpf_capacity() / __CACHEBPF_GHOST_TICKS_PER_CACHE)
		return 0;
	if (++q->now - q->horizon == __CACHEBPF_GHOST_TICKS)
		__cachebpf_ghost_forget_oldest(q);
	return 0;
}

struct __cachebpf_ghost_search {
	u64 file, index;
	u32 queue;
	s64 time;
};

static long __cachebpf_ghost_take_step(u32 order, struct __cachebpf_ghost_search *search)
{
	struct __cachebpf_ghost_bucket *bucket;
	u32 tag;

	if (!(__cachebpf_ghost_queue(search->queue)->orders >> order & 1))
		return 0;
	bucket = __cachebpf_ghost_locate(search->queue, search->file, search->index, order, &tag);
	for (u32 i = 0; bucket && i < __CACHEBPF_GHOST_WAYS; i++) {
		struct __cachebpf_ghost *ghost = &bucket->ways[i];

		if (ghost->tag == tag && __cachebpf_ghost_release(ghost)) {
			search->time = ghost->time;
			return 1;
		}
	}
	return 0;
}

/*
 * Removes the ghost that covers the folio's first page, whatever its size was,
 * and gives the time at which it was added. Gives -1 if the queue has none.
 */
__noinline s64 cachebpf_ghost_take_time(u32 queue, cachebpf_folio folio)
{
	struct __cachebpf_ghost_search search = {
		.file = cachebpf_folio_file(folio),
		.index = cachebpf_folio_index(folio),
		.queue = queue,
		.time = -1,
	};

	__bpf_loop(cachebpf_bit_length(__cachebpf_ghost_queue(queue)->orders),
		   __cachebpf_ghost_take_step, &search, 0);
	return search.time;
}

/* Removes the folio's ghost from the queue. Returns whether there was one. */
static __always_inline bool cachebpf_ghost_take(u32 queue, cachebpf_folio folio)
{
	return cachebpf_ghost_take_time(queue, folio) >= 0;
}

struct __cachebpf_ghost_limit {
	u64 queue, pages;
};

static long __cachebpf_ghost_trim_step(u32 index, struct __cachebpf_ghost_limit *limit)
{
	if (cachebpf_ghost_pages(limit->queue) <= limit->pages)
		return 1;
	__cachebpf_ghost_forget_oldest(__cachebpf_ghost_queue(limit->queue));
	return 0;
}

/* Forgets the oldest ghosts, down to `pages`. A deep cut takes several calls. */
__noinline int cachebpf_ghost_trim(u32 queue, u64 pages)
{
	struct __cachebpf_ghost_limit limit = { queue, pages };

	__bpf_loop(__CACHEBPF_GHOST_TRIM_STEPS, __cachebpf_ghost_trim_step, &limit, 0);
	return 0;
}

#endif /* CACHEBPF_GHOST_H */
