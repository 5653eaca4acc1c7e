/* SPDX-License-Identifier: GPL-2.0 */
/* A slot is the number of a cgroup that is watched. */
#ifndef PAGECACHE_SLOT_H
#define PAGECACHE_SLOT_H

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#include <cachebpf/base.h>

enum slot {
	NO_SLOT,
	TAP_SLOT, /* its events go to the tap */
	FIRST_CHANNEL_SLOT,
	SLOTS = 4098,
};

/* From the id of a cgroup that is watched to its slot */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, SLOTS);
	__type(key, u64);
	__type(value, u32);
} slots SEC(".maps");

#endif /* PAGECACHE_SLOT_H */
