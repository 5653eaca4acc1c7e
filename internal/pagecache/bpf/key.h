/* SPDX-License-Identifier: GPL-2.0 */
/* The number that a file is known by. The kernel engine has the same formula. */
#ifndef PAGECACHE_KEY_H
#define PAGECACHE_KEY_H

#include "kernel.h"

/* Only the probes add a btrfs subvolume to the inode. It leaves so many low bits of the key alone. */
enum key_layout {
	FILE_ID_BITS = 40
};

static __always_inline u64 key_of(u64 inode, u32 device, u32 generation)
{
	return inode * 0x61c8864680b583ebULL ^ ((u64)device << 32 | generation);
}

#endif /* PAGECACHE_KEY_H */
