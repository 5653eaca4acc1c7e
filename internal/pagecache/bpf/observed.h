/* SPDX-License-Identifier: GPL-2.0 */
/* Whether anyone would notice that the agent opens a file. */
#ifndef PAGECACHE_OBSERVED_H
#define PAGECACHE_OBSERVED_H

#include "kernel.h"

#define FS_CLOSE_NOWRITE 0x10
#define FS_OPEN 0x20
#define FS_OPEN_PERM 0x10000
#define FS_EVENT_ON_CHILD 0x8000000
#define OPEN_EVENTS (FS_OPEN | FS_OPEN_PERM | FS_CLOSE_NOWRITE)

static __always_inline bool leased(struct inode *inode)
{
	struct file_lock_context *locks = PEEK(inode->i_flctx);

	return locks && PEEK(locks->flc_lease.next) != &locks->flc_lease;
}

static __always_inline u32 watched_events(struct inode *inode)
{
	return bpf_core_field_exists(inode->i_fsnotify_mask) ? PEEK(inode->i_fsnotify_mask) : 0;
}

/* The directory of the name that an open by handle takes: the first that the kernel has cached */
static __always_inline struct inode *directory_of(struct inode *inode)
{
	u64 alias = (u64)PEEK(inode->i_dentry.first);
	struct dentry *name = dentry_of(alias);

	if (!alias)
		return NULL;
	name = PEEK(name->d_parent);
	return PEEK(name->d_inode);
}

/* An open would break a lease, or raise an event for a watch on the file or its directory. */
__noinline bool observed(u64 address)
{
	struct inode *inode = (void *)address;
	u32 in_directory = watched_events(directory_of(inode));

	return leased(inode) || watched_events(inode) & OPEN_EVENTS ||
	       (in_directory & FS_EVENT_ON_CHILD && in_directory & OPEN_EVENTS);
}

#endif /* PAGECACHE_OBSERVED_H */
