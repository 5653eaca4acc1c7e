/* SPDX-License-Identifier: GPL-2.0 */
/* What the process that loaded the probes tells them, and how they wake it. */
#ifndef PAGECACHE_CONTROLS_H
#define PAGECACHE_CONTROLS_H

#include "kernel.h"
#include "slot.h"

/* What the probes do with the uses of a slot's pages. Insertions and removals are always seen. */
enum attention {
	UNWATCHED,
	GLIMPSED, /* they are counted, for a moment */
	WATCHED,
};

struct controls {
	/* The tap takes the pages whose hash is at most this. */
	u64 highest_hash;
	/* A change of this ends every thread's run of repeated uses. */
	u64 repeat_salt;
	/* Raised whenever `slots` changes, which outdates all routes */
	u32 epoch;
	/*
	 * The way from a btrfs inode to its subvolume's id, in bytes, or 0 while it is
	 * unknown. The loader cannot fill these in: btrfs may be loaded after the probes.
	 */
	s32 btrfs_inode_to_root;
	u32 btrfs_root_to_id;
	/* The last entries of `threads` and `heats`, whose sizes are powers of two */
	u32 last_thread, last_heat_line;
	/* The kernel has a place for the probe on faults. */
	bool sees_faults;
	u8 attention[SLOTS];
} control SEC(".data.controls");

static __always_inline enum attention attention_of(u64 slot)
{
	barrier_var(slot);
	return slot < SLOTS ? control.attention[slot] : UNWATCHED;
}

/* The slots that need their process, with room for all. NO_SLOT asks for the btrfs offsets. */
RING_OF(128 << 10) wakeups SEC(".maps");

static __always_inline bool wake(u32 slot)
{
	return !bpf_ringbuf_output(&wakeups, &slot, sizeof(slot), 0);
}

#endif /* PAGECACHE_CONTROLS_H */
