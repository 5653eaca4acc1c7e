/* SPDX-License-Identifier: GPL-2.0 */
/* Where ghost.h and sketch.h keep what they know. Policies do not use this themselves. */
#ifndef CACHEBPF_HISTORY_H
#define CACHEBPF_HISTORY_H

#include <cachebpf/declare.h>

/* As a history grows, it may lose entries, or duplicate counts. */
#define __CACHEBPF_HISTORY_ENTRIES 0
#define __CACHEBPF_HISTORY_COUNTS 1

/*
 * Gives the entry for a 32-bit hash, or NULL. The kernel engine has tables of its
 * own that grow with the cache, and takes only the size of an entry from `table`.
 */
#ifdef __CACHEBPF_KERNEL
__cachebpf_primitive u8 *cachebpf_history(u32 kind, u32 hash, const u32 rdwr_buf_size);

#define __cachebpf_history_slot(table, kind, hash) \
	((void *)cachebpf_history(kind, hash, sizeof(*table##_at(0))))
#else
#define __cachebpf_history_slot(table, kind, hash) table##_at((u64)(hash) * table##_entries >> 32)
#endif

#endif /* CACHEBPF_HISTORY_H */
