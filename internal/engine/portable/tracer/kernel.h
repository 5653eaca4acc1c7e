/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The kernel's structures, as far as the tracer reads them. The loader finds
 * each member in the running kernel's BTF; a ___suffix marks one version's form.
 */
#ifndef CACHEBPF_TRACER_KERNEL_H
#define CACHEBPF_TRACER_KERNEL_H

#include <cachebpf/base.h>

#define S_IFMT 0170000
#define S_IFREG 0100000
#define PF_EXITING 0x4
#define PF_MEMALLOC 0x800
#define EXT4_SUPER_MAGIC 0xef53
#define XFS_SUPER_MAGIC 0x58465342
#define MAPPING_FLAGS 3 /* set in folio->mapping for all but page cache */
#define MEMCG_DATA_FLAGS 7 /* set in folio->memcg_data for kernel memory */
#define XA_CHUNK_SIZE 64
#define LRU_INACTIVE_FILE 2
#define LRU_GEN_FILE 1
#define MAX_NR_GENS 4

enum pageflags {
	PG_writeback,
	PG_dirty,
	PG_lru,
	PG_head,
	PG_swapbacked
};
enum cgroup_subsys_id {
	memory_cgrp_id
};

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

typedef struct {
	int counter;
} atomic_t;

struct list_head {
	struct list_head *next, *prev;
};

struct super_block {
	u32 s_dev;
	unsigned long s_magic;
};

struct file_lock_context {
	struct list_head flc_lease;
};

struct inode {
	u16 i_mode;
	unsigned int i_nlink;
	unsigned long i_ino;
	u32 i_generation;
	struct super_block *i_sb;
	struct file_lock_context *i_flctx;
	void *i_private;
};

struct xarray {
	void *xa_head;
};

struct xa_node {
	u8 shift;
	void *slots[XA_CHUNK_SIZE];
};

struct address_space {
	struct inode *host;
	struct xarray i_pages;
};

struct folio {
	struct list_head lru;
	struct address_space *mapping;
	unsigned long index;
	atomic_t _mapcount;
	unsigned long memcg_data;
	unsigned long _flags_1;
};

struct folio___6_1 {
	u8 _folio_order;
};

struct kernfs_node {
	u64 id;
	void *priv;
};

struct cgroup_subsys_state {
	struct cgroup *cgroup;
	struct cgroup_subsys_state *parent;
	u64 serial_nr;
};

struct cgroup {
	struct kernfs_node *kn;
	struct cgroup_subsys_state *subsys[1];
};

struct lru_gen_folio {
	unsigned long min_seq[2];
	struct list_head folios[MAX_NR_GENS][2][1];
};

struct lruvec {
	struct list_head lists[5];
	struct lru_gen_folio lrugen;
};

struct lru_gen_struct___6_1 {
	struct list_head lists[MAX_NR_GENS][2][1];
};

struct lruvec___6_1 {
	struct lru_gen_struct___6_1 lrugen;
};

struct mem_cgroup_per_node {
	struct lruvec lruvec;
};

struct mem_cgroup {
	struct mem_cgroup_per_node *nodeinfo[];
};

struct file {
	struct inode *f_inode;
};

struct fdtable {
	struct file **fd;
};

struct files_struct {
	struct fdtable *fdt;
};

struct task_struct {
	unsigned int flags;
	int pid;
	char comm[16];
	struct files_struct *files;
};

#pragma clang attribute pop

#define field_offset(field) __builtin_preserve_field_info(field, 0)
#define field_size(field) __builtin_preserve_field_info(field, 1)
#define field_exists(field) __builtin_preserve_field_info(field, 2)
#define kernel_type_id(type) __builtin_btf_type_id(*(typeof(type) *)0, 1)
#define enum_value(type, name) __builtin_preserve_enum_value(*(typeof(type) *)name, 1)

static long (*const bpf_probe_read_kernel)(void *to, u32 size, const void *from) = (void *)113;
static struct task_struct *(*const bpf_get_current_task_btf)(void) = (void *)158;

/* Reads through a pointer that the verifier does not trust. A bad one gives 0. */
#define PEEK(lvalue)                                                         \
	({                                                                   \
		typeof(lvalue) __value;                                      \
		bpf_probe_read_kernel(&__value, sizeof(__value), &(lvalue)); \
		__value;                                                     \
	})

static __always_inline u64 file_id(u64 inode, u64 device, u32 generation)
{
	return inode * 0x61c8864680b583ebULL ^ (device << 32 | generation);
}

/* These take the kernel's folio, or a copy of its first two struct pages. */

#define folio_test(folio, flag) (*(u64 *)(folio) >> enum_value(enum pageflags, flag) & 1)

static __always_inline u32 folio_order(struct folio *folio)
{
	struct folio___6_1 *old = (void *)folio;

	if (!folio_test(folio, PG_head))
		return 0;
	return (field_exists(old->_folio_order) ? old->_folio_order : folio->_flags_1) & 0x1f;
}

/* Of a large folio, this tells only about the first page. */
static __always_inline bool folio_mapped(struct folio *folio)
{
	return folio->_mapcount.counter >= 0;
}

struct folio_copy {
	u64 words[16];
};

static __always_inline struct folio *copy_folio(struct folio_copy *copy, u64 address)
{
	struct folio *folio = (void *)copy;

	/* Only a large folio is sure to have a second struct page. */
	bpf_probe_read_kernel(copy, sizeof(*copy) / 2, (void *)address);
	if (folio_test(folio, PG_head))
		bpf_probe_read_kernel(copy, sizeof(*copy), (void *)address);
	return folio;
}

#endif /* CACHEBPF_TRACER_KERNEL_H */
