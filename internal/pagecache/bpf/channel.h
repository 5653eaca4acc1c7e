/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The memory that one attachment of the portable engine shares between the
 * probes, which queue events, the driver, which consumes them and names the
 * policy's victims, and the agent, which drops those.
 * The channel has the counters. The queue is large, and exists only while a policy is loaded.
 */
#ifndef PAGECACHE_CHANNEL_H
#define PAGECACHE_CHANNEL_H

#include "maps.h"

/* A host with many CPUs has a longer queue than this; see queued.h. */
#ifndef CACHEBPF_QUEUE_EVENTS
#define CACHEBPF_QUEUE_EVENTS 8192
#define CACHEBPF_MAX_VICTIMS 1024
#define CACHEBPF_MAX_CURBED 256
#endif

#define CACHEBPF_THREAD_PATTERNS 8

enum cachebpf_event_kind {
	CACHEBPF_EVENT_INSERT,
	CACHEBPF_EVENT_ACCESS,
	CACHEBPF_EVENT_ADOPT,
	CACHEBPF_EVENT_DELETE,
	CACHEBPF_EVENT_RECLAIM, /* a delete by the kernel's own reclaim */
};

enum cachebpf_event_flag {
	CACHEBPF_FOLIO_MAPPED = 1 << 0,
	CACHEBPF_FOLIO_DIRTY = 1 << 1,
	CACHEBPF_FOLIO_CODE = 1 << 2, /* a program had it mapped until it ended */
	CACHEBPF_FOLIO_UNUSED = 1 << 3, /* Linux has no sign of an earlier use */
	CACHEBPF_FOLIO_FOREIGN = 1 << 4, /* it cannot be dropped; only a tap gets these */
	CACHEBPF_USE_REPEATED = 1 << 5, /* the thread's last use was of this folio too */
	CACHEBPF_USE_WRITE = 1 << 6,
	CACHEBPF_THREAD_MATCHES = 1 << 7, /* its name fits one of the channel's patterns */
};

/* Migration fires no tracepoint, so a folio is known by mapping and index, not by address. */
struct cachebpf_event {
	u64 mapping;
	u64 file;
	u32 index;
	u32 thread_id;
	u32 sequence; /* the event's position plus one; written last */
	u8 kind;
	u8 order;
	u8 flags;
	union {
		bool asked; /* an insertion that the program has asked for, ahead of its use */
		u8 reuses; /* of a folio that is adopted, from before the policy's time */
	};
};

enum cachebpf_verdict {
	CACHEBPF_VICTIM_DROP, /* the agent may drop it */
	CACHEBPF_VICTIM_MAPPED,
	CACHEBPF_VICTIM_SPARED, /* it is busy, or code, which gets a second chance from any policy */
	CACHEBPF_VICTIM_GONE, /* not cached, or not this attachment's to drop */
	CACHEBPF_VICTIM_OBSERVED, /* someone would notice if its file were opened */
	CACHEBPF_VICTIM_MAPPED_ONCE, /* the agent may have its one process page it out */
};

/* The file systems whose files the agent can open by handle */
enum cachebpf_file_system {
	CACHEBPF_FS_OTHER,
	CACHEBPF_FS_EXT4,
	CACHEBPF_FS_XFS,
	CACHEBPF_FS_BTRFS,
	CACHEBPF_FS_F2FS,
	CACHEBPF_FS_EROFS,
};

struct cachebpf_victim {
	/* From the driver */
	u64 folio;
	u64 mapping;
	u32 index;
	/* From the check against the page cache */
	u16 order;
	u16 file_system;
	u64 inode;
	u32 device; /* in the kernel's own encoding */
	u32 generation;
	u32 subvolume;
	enum cachebpf_verdict verdict;
};

/* Whether the agent wants to be woken, and how */
enum cachebpf_sleep {
	CACHEBPF_AWAKE,
	CACHEBPF_ASLEEP,
	CACHEBPF_ASLEEP_BY_BELL,
};

/* A file that a process has open */
struct cachebpf_reader {
	u32 pid, fd;
	u32 inode; /* the low bits of its number */
};

struct cachebpf_channel {
	/* The probes' */
	u64 head;
	s64 credit; /* pages that may be inserted before the agent is woken */
	u64 curbed_misses; /* those of the misses that came while some read-ahead was off */
	u64 lost_events; /* insertions and removals */
	u64 misses;
	u64 fallback_evictions;
	u32 asleep; /* enum cachebpf_sleep */
	u32 read_ahead; /* the most pages to expect in one go; the agent lets it fade */
	u64 lost_uses;
	u64 tail_misses; /* those of the misses that were not the first page of their folio */
	u64 deleted; /* pages that left in any other way than by the kernel's reclaim */

	/* The driver's and the agent's */
	u64 tail __attribute__((aligned(64)));
	u64 capacity;
	u64 hits;
	u64 unqueued_hits; /* the agent brings them here from each CPU's count */
	u64 evictions;
	u64 tracked_pages;
	u32 invalid_calls;
	u32 out_of_steps;
	u16 trim_requested;
	u8 count_only; /* there is no queue */
	u8 epoch_shift; /* for heat.h, which is off while this is 0 */
	u32 nr_victims;
	u64 held_pages; /* not yet, or never, shown to the policy */
	u64 kept_reclaimed; /* pages that the kernel has evicted against the rule keep */
	u64 rests; /* there is neither a queue nor a sample */

	/* The policy's parameter "threads". The probes match it, since a name would make each event half as large again. */
	u64 nr_patterns;
	struct {
		u64 bytes[2], mask[2];
	} patterns[CACHEBPF_THREAD_PATTERNS];

	/* What the kernel evicted and the agent could not have, and the file system of the latest */
	u64 foreign_pages, foreign_magic;
	u8 foreign_name[16];

	/* For reader.h: the latest to go through a file in order, and those whose read-ahead is off */
	u32 notes_readers, nr_curbed;
	struct cachebpf_reader streamer, curbed[CACHEBPF_MAX_CURBED];
};

struct cachebpf_queue {
	struct cachebpf_victim victims[CACHEBPF_MAX_VICTIMS];
	struct cachebpf_event events[CACHEBPF_QUEUE_EVENTS];
};

#endif /* PAGECACHE_CHANNEL_H */
