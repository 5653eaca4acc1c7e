/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The simulator: replays requests for single pages over the portable engine's
 * registry. Go reads every struct cachebpf_simulation through one type, so a
 * miniature's may differ only in the length of its arrays.
 */
#ifndef DRIVER_SIMULATOR_H
#define DRIVER_SIMULATOR_H

#include "replayed.h"

#ifndef CACHEBPF_REPLAY_REQUESTS
#define CACHEBPF_REPLAY_REQUESTS 16384
#define CACHEBPF_REPLAY_THREADS 256
#endif

enum cachebpf_action {
	CACHEBPF_REPLAY_READ,
	CACHEBPF_REPLAY_WRITE, /* a use that is neither a hit nor a miss */
	CACHEBPF_REPLAY_DROP,
};

struct cachebpf_replayed {
	u32 page;
	u8 action;
	u8 thread;
	bool missed; /* the result */
};

struct cachebpf_simulation {
	u64 capacity; /* in pages */
	u64 batch; /* the pages to evict when the cache is full */
	u64 count; /* of requests */
	u64 hits;
	u64 fallback_evictions;
	u64 invalid_calls;
	u16 started;
	u16 passive;
	u32 fallback_hand;
	struct cachebpf_replayed requests[CACHEBPF_REPLAY_REQUESTS];
	struct __cachebpf_thread_name threads[CACHEBPF_REPLAY_THREADS];
};

ARRAY_OF(1, struct cachebpf_simulation, BPF_F_MMAPABLE) cachebpf_replay SEC(".maps");

static long __cachebpf_drop_victim_step(u32 index, void *unused)
{
	struct cachebpf_queue *queue = element_of(cachebpf_queue, 0);
	u64 slot = index;

	barrier_var(slot);
	if (!queue || slot >= CACHEBPF_MAX_VICTIMS)
		return 1;
	__cachebpf_forget(queue->victims[slot].folio);
	return 0;
}

static __always_inline void __cachebpf_drop_victims(struct cachebpf_channel *channel, u32 pages,
						    u32 why)
{
	__cachebpf_choose(channel, pages, why);
	bpf_loop(channel->nr_victims, __cachebpf_drop_victim_step, NULL, 0);
	channel->nr_victims = 0;
}

/* Stands in for the kernel's policy: takes the nodes in turn until one page is free. */
static long __cachebpf_fallback_step(u32 index, void *unused)
{
	struct cachebpf_simulation *replay = element_of(cachebpf_replay, 0);

	if (!replay)
		return 1;
	replay->fallback_hand = replay->fallback_hand % __cachebpf_registry.nr_nodes + 1;
	__cachebpf_forget(__cachebpf_handle(replay->fallback_hand));
	return __cachebpf_registry.pages < replay->capacity;
}

static long __cachebpf_replay_step(u32 index, void *unused)
{
	struct cachebpf_channel *channel = element_of(cachebpf_channel, 0);
	struct cachebpf_simulation *replay = element_of(cachebpf_replay, 0);
	struct cachebpf_replayed *request;
	cachebpf_folio folio;
	u64 slot = index;
	u32 hints;

	barrier_var(slot);
	if (!channel || !replay || slot >= CACHEBPF_REPLAY_REQUESTS)
		return 1;
	request = &replay->requests[slot];
	folio = __cachebpf_find(0, request->page);
	if (request->action == CACHEBPF_REPLAY_DROP) {
		__cachebpf_forget(folio);
		return 0;
	}
	__cachebpf_thread.name = replay->threads[request->thread % CACHEBPF_REPLAY_THREADS];
	request->missed = !folio;
	hints = request->action == CACHEBPF_REPLAY_WRITE ? CACHEBPF_FOLIO_DIRTY : 0;
	if (folio) {
		replay->hits += request->action == CACHEBPF_REPLAY_READ;
		__cachebpf_accessed(folio, hints);
		return 0;
	}

	if (POLICY_HAS(ADMIT) && channel->trim_requested) {
		channel->trim_requested = false;
		__cachebpf_drop_victims(channel, CACHEBPF_MAX_VICTIMS, __CACHEBPF_EVICT_TRIM);
	}
	/* There are more pages than that if the capacity has been lowered. */
	if (__cachebpf_registry.pages >= replay->capacity)
		__cachebpf_drop_victims(
			channel, replay->batch + __cachebpf_registry.pages - replay->capacity,
			__CACHEBPF_EVICT_RECLAIM);
	if (__cachebpf_registry.pages >= replay->capacity) {
		replay->fallback_evictions++;
		bpf_loop(__cachebpf_registry.nr_nodes, __cachebpf_fallback_step, NULL, 0);
	}
	folio = __cachebpf_track(0, request->page, 0, 0, __CACHEBPF_NODE_USED | hints);
	__cachebpf_added(folio, __CACHEBPF_ADD_IN_USE);
	return 0;
}

#define CACHEBPF_REPLAY_OUT_OF_STEPS 1

/* Returns 0, policy_init's error or CACHEBPF_REPLAY_OUT_OF_STEPS. */
SEC("syscall") int cachebpf_simulate(void *unused)
{
	struct cachebpf_channel *channel = element_of(cachebpf_channel, 0);
	struct cachebpf_simulation *replay = element_of(cachebpf_replay, 0);

	if (!channel || !replay)
		return -EINVAL;
	channel->capacity = replay->capacity;
	if (!replay->started) {
		int result = __cachebpf_on_init();

		if (result < 0)
			return result;
		replay->started = true;
		replay->passive = result == __CACHEBPF_INIT_PASSIVE;
	}
	bpf_loop(replay->count, __cachebpf_replay_step, NULL, 0);
	replay->invalid_calls = __cachebpf_registry.invalid_calls;
	return __cachebpf_registry.out_of_steps ? CACHEBPF_REPLAY_OUT_OF_STEPS : 0;
}

#endif /* DRIVER_SIMULATOR_H */
