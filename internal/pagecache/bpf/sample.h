/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The sample: all that happens to a few of a cgroup's pages, in a ring for each slot.
 *
 * Files are cut into aligned runs of 2^shift pages, and a hash picks one page of each
 * run. So any stretch of a file has its fair share, and one hash tells whether a folio
 * of any size is in the sample. A page is known by its run.
 */
#ifndef PAGECACHE_SAMPLE_H
#define PAGECACHE_SAMPLE_H

#include "slot.h"

/* The events for which the reader is woken */
#define SAMPLE_BATCH 256

/* The kernel engine's tracepoint has the same numbers, for those that it has. */
enum sample_kind {
	SAMPLE_INSERTED,
	SAMPLE_READ,
	SAMPLE_WRITTEN,
	SAMPLE_EVICTED,
	SAMPLE_DELETED, /* removed, but not to make room */
	SAMPLE_CACHED, /* it was there before it came into the sample */
	SAMPLE_EVICTED_MAPPED, /* its file is mapped, so it may have had uses that no probe sees */
	SAMPLE_UNPAID_USES, /* stands for UNPAID_ONE_IN uses that were not reported */
	SAMPLE_HOT_READ, /* stands for HOT_TOLD_ONE_IN reads; see heat.h */
	/* Insertions while no use is watched. Each stands for the page's first use too. */
	SAMPLE_INSERTED_TO_READ,
	SAMPLE_INSERTED_TO_WRITE,
	SAMPLE_DROPPED, /* evicted by the agent, which leaves no shadow entry */
};

/* Primes, so that a pattern of reads hides no page */
enum sample_thinning {
	UNPAID_ONE_IN = 17,
	HOT_TOLD_ONE_IN = 31,
};

struct sample_event {
	u64 file;
	u32 first_run;
	u16 runs;
	u8 shift;
	u8 kind;
};

struct sampling {
	/* Each insertion pays for reporting some uses: where nearly all hit, they teach little. */
	u64 uses_left, uses_per_insertion, most_uses;
	u32 lost;
	u8 shift;
	bool on;
	bool exact; /* its pages never get hot */
	bool has_evicted; /* the first eviction wakes the reader at once */
};

ARRAY_OF(SLOTS, struct sampling, 0) samplings SEC(".maps");

MAPS_OF(SLOTS, RING_OF(0)) sample_rings SEC(".maps");

static __always_inline struct sampling *sampling_at(u32 slot)
{
	struct sampling *sampling = bpf_map_lookup_elem(&samplings, &slot);

	return sampling && sampling->on ? sampling : NULL;
}

static __always_inline bool in_sample(const struct sampling *sampling, u64 file, u32 index,
				      u32 order)
{
	u32 shift = sampling->shift, picked = cachebpf_hash(file + (index >> shift));

	return !(((picked ^ index) & ((1U << shift) - 1)) >> order);
}

/* Reports a folio that is in the sample. */
__noinline int report_sampled(u32 slot, u64 file, u32 index, u32 order, enum sample_kind kind)
{
	const u32 record = BPF_RINGBUF_HDR_SZ + sizeof(struct sample_event);
	bool is_use = kind == SAMPLE_READ || kind == SAMPLE_WRITTEN;
	struct sampling *sampling = sampling_at(slot);
	struct sample_event event = { file, .kind = kind };
	u64 waiting, uses_left;
	void *ring;
	bool wakes;

	if (!sampling)
		return 0;
	uses_left = sampling->uses_left;
	if (is_use && !uses_left && bpf_get_prandom_u32() % UNPAID_ONE_IN)
		return 0;
	if (is_use && !uses_left)
		event.kind = SAMPLE_UNPAID_USES;
	else if (is_use)
		sampling->uses_left = uses_left - 1;
	else if (kind == SAMPLE_INSERTED)
		sampling->uses_left =
			min(uses_left + sampling->uses_per_insertion, sampling->most_uses);

	ring = bpf_map_lookup_elem(&sample_rings, &slot);
	if (!ring)
		return 0;
	event.shift = sampling->shift;
	event.first_run = index >> event.shift;
	event.runs = 1 << (order - min(order, (u32)event.shift));
	waiting = bpf_ringbuf_query(ring, BPF_RB_AVAIL_DATA);
	/* The last of the room is for the events that say what is cached. */
	if ((is_use || kind == SAMPLE_HOT_READ || kind == SAMPLE_UNPAID_USES) &&
	    waiting > bpf_ringbuf_query(ring, BPF_RB_RING_SIZE) * 3 / 4)
		return 0;
	wakes = waiting / record % SAMPLE_BATCH == SAMPLE_BATCH - 1;
	if (kind == SAMPLE_EVICTED && !sampling->has_evicted)
		wakes = sampling->has_evicted = true;
	if (bpf_ringbuf_output(ring, &event, sizeof(event),
			       wakes ? BPF_RB_FORCE_WAKEUP : BPF_RB_NO_WAKEUP))
		__sync_fetch_and_add(&sampling->lost, 1);
	return 0;
}

#endif /* PAGECACHE_SAMPLE_H */
