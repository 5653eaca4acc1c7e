/* SPDX-License-Identifier: GPL-2.0 */
/* Which file a folio belongs to, and whether the agent can open that by a handle. */
#ifndef PAGECACHE_FILE_H
#define PAGECACHE_FILE_H

#include <linux/magic.h>
#include <linux/stat.h>

#include "channel.h"
#include "controls.h"
#include "key.h"

#define BTRFS_FIRST_USER_INODE 256

struct identity {
	u64 inode;
	u32 device, generation;
	u32 subvolume; /* a btrfs snapshot's files differ from their originals only in this */
	/* CACHEBPF_FS_OTHER for all that the agent cannot drop, such as a block device */
	enum cachebpf_file_system file_system;
};

bool asked_for_btrfs;

/* Gives 0 if the id is unknown, or too large for a victim. */
__noinline u32 btrfs_subvolume(u64 inode)
{
	u64 root, id;

	if (!READ_ONCE(control.btrfs_root_to_id)) {
		if (!asked_for_btrfs)
			asked_for_btrfs = wake(NO_SLOT);
		return 0;
	}
	root = PEEK(*(u64 *)(inode + control.btrfs_inode_to_root));
	id = PEEK(*(u64 *)(root + control.btrfs_root_to_id));
	return id >> 32 ? 0 : id;
}

static __always_inline enum cachebpf_file_system file_system_of(u32 magic)
{
	if (magic == EXT4_SUPER_MAGIC)
		return CACHEBPF_FS_EXT4;
	return (magic == XFS_SUPER_MAGIC) * CACHEBPF_FS_XFS |
	       (magic == BTRFS_SUPER_MAGIC) * CACHEBPF_FS_BTRFS |
	       (magic == F2FS_SUPER_MAGIC) * CACHEBPF_FS_F2FS |
	       (magic == EROFS_SUPER_MAGIC_V1) * CACHEBPF_FS_EROFS;
}

static __always_inline bool is_regular(struct inode *inode, bool direct)
{
	return S_ISREG(GET(direct, inode->i_mode));
}

/* Whether a task is inside a write() to the file, for which it alone holds this lock */
static __always_inline bool is_writing(u64 task, struct inode *inode, bool direct)
{
	return bpf_core_field_exists(inode->i_rwsem.owner) &&
	       (GET(direct, inode->i_rwsem.owner.counter) & ~RWSEM_NONSPINNABLE) == task;
}

static __always_inline void identify(struct identity *file, struct inode *inode, bool direct)
{
	struct super_block *sb = GET(direct, inode->i_sb);

	file->inode = GET(direct, inode->i_ino);
	file->generation = GET(direct, inode->i_generation);
	file->device = GET(direct, sb->s_dev);
	file->subvolume = 0;
	file->file_system = CACHEBPF_FS_OTHER;
	if (is_regular(inode, direct))
		file->file_system = file_system_of(GET(direct, sb->s_magic));
	if (file->file_system != CACHEBPF_FS_BTRFS)
		return;
	file->subvolume = btrfs_subvolume(as_number(inode));
	/* btrfs keeps its own metadata in a regular file, whose inode no user's file can have. */
	if (!file->subvolume || file->inode < BTRFS_FIRST_USER_INODE)
		file->file_system = CACHEBPF_FS_OTHER;
}

/* What policies and recordings know a file by */
static __always_inline u64 file_key(const struct identity *file)
{
	return key_of(file->inode + ((u64)file->subvolume << FILE_ID_BITS), file->device,
		      file->generation);
}

#endif /* PAGECACHE_FILE_H */
