/* SPDX-License-Identifier: GPL-2.0 */
/* A slot is the number of a cgroup that is watched. */
#ifndef PAGECACHE_SLOT_H
#define PAGECACHE_SLOT_H

#include "maps.h"

enum slot {
	NO_SLOT,
	TAP_SLOT, /* its events go to the tap */
	FIRST_CHANNEL_SLOT,
	SLOTS = 4098,
};

/* From the id of a cgroup that is watched to its slot */
HASH_OF(SLOTS, u64, u32) slots SEC(".maps");

#endif /* PAGECACHE_SLOT_H */
