// SPDX-License-Identifier: GPL-2.0
/*
 * The programs that find a cgroup's cached files, and their names. They attach to
 * nothing and read only memory, so they touch no disk and follow no link.
 */
#include <linux/stat.h>

#include "key.h"
#include "lru.h"

#define MAX_PATH 4096
#define MAX_NAME 256
#define MAX_ALIASES 8

char __license[] SEC("license") = "GPL";

/* Only so that bpf2go finds this type */
enum key_layout key_layout_type;

/* The pages that a walk has met, by the address of their file's page cache */
HASH_OF(1 << 18, u64, u64) census SEC(".maps");

/* Returns whether the walk goes on. */
__noinline bool count_next(struct lru_place *place)
{
	struct folio_copy copy = {};
	struct folio *folio = (void *)&copy;
	u64 mapping, pages, *counted;

	if (!place || !next_folio(place, &copy))
		return false;
	mapping = (u64)folio->mapping;
	pages = 1ULL << folio_order(folio);
	if (!mapping || mapping & MAPPING_FLAGS)
		return true;
	counted = bpf_map_lookup_elem(&census, &mapping);
	if (counted)
		*counted += pages;
	else
		bpf_map_update_elem(&census, &mapping, &pages, BPF_NOEXIST);
	return true;
}

static long count_step(u32 index, struct lru_place *place)
{
	return !count_next(place);
}

/* Counts a batch of the folios that walk->memcg has cached. Returns 1 past the last list. */
SEC("syscall") int cachebpf_count(struct lru_walk *walk)
{
	struct lru_place place;

	if (!resume_walk(&place, walk))
		return 1;
	bpf_loop(WALK_BATCH, count_step, &place, 0);
	walk->cursor = place.cursor;
	return 0;
}

struct description {
	u64 key, inode;
	u64 pages; /* cached, for any cgroup */
	u32 device;
	u32 length; /* of names; 0 if the path is unknown */
	bool regular, deleted;
	/* From the file's own up to the root of its file system, each ended by a NUL */
	u8 names[MAX_PATH + MAX_NAME];
};

ARRAY_OF(1, struct description, 0) described SEC(".maps");

/* The name that was looked up last. One that is its own parent comes from an open by handle. */
static __always_inline struct dentry *name_of(struct inode *inode)
{
	struct hlist_node *alias = PEEK(inode->i_dentry.first);

	for (int i = 0; alias && i < MAX_ALIASES; i++, alias = PEEK(alias->next)) {
		struct dentry *name = dentry_of((u64)alias);

		if (PEEK(name->d_parent) != name)
			return name;
	}
	return NULL;
}

static long ascend_step(u32 index, struct dentry **at)
{
	struct dentry *name = *at, *parent = PEEK(name->d_parent);
	struct description *file;
	u32 first = 0;
	u64 length;
	long copied;

	file = bpf_map_lookup_elem(&described, &first);
	if (!file || parent == name)
		return 1;
	length = file->length;
	barrier_var(length);
	copied = length >= MAX_PATH ? 0 :
				      bpf_probe_read_kernel_str(file->names + length, MAX_NAME,
								PEEK(name->d_name.name));
	file->length = copied > 0 ? length + copied : 0;
	*at = parent;
	return copied <= 0;
}

/* Describes the file whose page cache is at an address, or was. The key tells which. */
SEC("syscall") int cachebpf_describe(u64 *address)
{
	struct address_space *mapping = (void *)*address;
	struct inode *inode = PEEK(mapping->host);
	struct super_block *sb = PEEK(inode->i_sb);
	struct dentry *name = name_of(inode);
	struct description *file;
	u32 first = 0;

	file = bpf_map_lookup_elem(&described, &first);
	if (!file)
		return 1;
	file->inode = PEEK(inode->i_ino);
	file->device = PEEK(sb->s_dev);
	file->key = key_of(file->inode, file->device, PEEK(inode->i_generation));
	file->pages = PEEK(mapping->nrpages);
	file->regular = S_ISREG(PEEK(inode->i_mode));
	file->deleted = !PEEK(inode->i_nlink);
	file->length = 0;
	if (name)
		bpf_loop(MAX_PATH / 2 + 1, ascend_step, &name, 0);
	return 0;
}
