/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The memory that one attachment of the portable engine shares between the
 * tracer, which queues events, the policy, which consumes them and names
 * victims, and the agent, which drops those. Compiled policies depend on this
 * layout: changing it needs a new ABI number.
 */
#ifndef CACHEBPF_ENGINE_CHANNEL_H
#define CACHEBPF_ENGINE_CHANNEL_H

#include <cachebpf/base.h>

#define CACHEBPF_QUEUE_EVENTS 8192
#define CACHEBPF_MAX_VICTIMS 1024

enum cachebpf_event_kind {
	CACHEBPF_EVENT_INSERT,
	CACHEBPF_EVENT_ACCESS,
	CACHEBPF_EVENT_ADOPT,
	CACHEBPF_EVENT_DELETE,
	CACHEBPF_EVENT_RECLAIM, /* a delete by the kernel's own reclaim */
};

#define CACHEBPF_FOLIO_MAPPED (1 << 0)
#define CACHEBPF_FOLIO_DIRTY (1 << 1)
#define CACHEBPF_FOLIO_CODE (1 << 2) /* a program had it mapped until it ended */

/* Migration fires no tracepoint, so a folio is known by mapping and index, not by address. */
struct cachebpf_event {
	u64 mapping;
	u64 file;
	u64 thread_name[2];
	u32 index;
	u32 thread_id;
	u32 sequence; /* the event's position plus one; written last */
	u8 kind;
	u8 order;
	u8 flags;
	u8 reserved;
};

enum cachebpf_verdict {
	CACHEBPF_VICTIM_DROP, /* the agent may drop it */
	CACHEBPF_VICTIM_MAPPED,
	CACHEBPF_VICTIM_SPARED, /* code gets a second chance from any policy */
	CACHEBPF_VICTIM_GONE, /* not cached, or not this attachment's to drop */
};

struct cachebpf_victim {
	/* From the policy */
	u64 folio;
	u64 mapping;
	u32 index;
	/* From the tracer, which checks the victim against the page cache */
	u32 pages;
	u64 inode;
	u32 device;
	u32 generation;
	u32 magic;
	u32 verdict;
};

struct cachebpf_channel {
	/* The tracer's cache line */
	u64 head;
	s64 credit; /* pages that may be inserted before the agent is woken */
	u64 lost_hits;
	u64 lost_events;
	u64 misses;
	u64 fallback_evictions;
	u32 asleep; /* the agent wants to be woken */
	u32 reserved[3];

	/* The policy's and the agent's */
	u64 tail;
	u64 capacity;
	u64 hits;
	u64 evictions;
	u64 tracked_pages;
	u32 invalid_calls;
	u32 out_of_steps;
	u32 trim_requested;
	u32 nr_victims;
	u64 held_pages; /* not yet, or never, shown to the policy */

	struct cachebpf_victim victims[CACHEBPF_MAX_VICTIMS];
	struct cachebpf_event events[CACHEBPF_QUEUE_EVENTS];
};

#endif /* CACHEBPF_ENGINE_CHANNEL_H */
