/* SPDX-License-Identifier: GPL-2.0 */
/* The tap: a sample of one cgroup's events, for a reader in user space that only watches. */
#ifndef PAGECACHE_TAP_H
#define PAGECACHE_TAP_H

#include "file.h"

struct tap_event {
	struct cachebpf_event event;
	u64 thread_name[2];
};

/* The loader gives this its size. Nobody is woken: the reader comes by often enough. */
RING_OF(0) tap SEC(".maps");

u64 tap_lost SEC(".data.tap_lost");

/* Whether the folio leaves the cache because its file is deleted and closed */
static __always_inline bool file_ends(struct address_space *mapping, bool direct)
{
	struct inode *inode = GET(direct, mapping->host);

	return !GET(direct, inode->i_nlink) &&
	       GET(direct, mapping->flags) >> bpf_core_enum_value(enum mapping_flags, AS_EXITING) &
		       1;
}

/* Returns NULL for an event that is not in the sample. The reader samples within a large folio. */
static __always_inline struct tap_event *tap_reserve(u64 file, u32 index, u32 order)
{
	struct tap_event *event;

	if (!order && cachebpf_hash(cachebpf_hash(file) + index) > control.highest_hash)
		return NULL;
	event = bpf_ringbuf_reserve(&tap, sizeof(*event), 0);
	if (!event)
		__sync_fetch_and_add(&tap_lost, 1);
	return event;
}

#endif /* PAGECACHE_TAP_H */
