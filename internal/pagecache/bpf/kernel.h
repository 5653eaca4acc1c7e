/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The kernel's structures, as far as the probes read them. The loader finds
 * each member in the running kernel's BTF; a ___suffix marks one version's form.
 */
#ifndef PAGECACHE_KERNEL_H
#define PAGECACHE_KERNEL_H

#include <linux/bpf.h>

#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>

#include <cachebpf/base.h>

#define PF_EXITING 0x4
#define PF_MEMALLOC 0x800
#define MAPPING_FLAGS 3 /* set in folio->mapping for all but page cache */
#define MEMCG_DATA_FLAGS 7 /* set in folio->memcg_data for kernel memory */
#define RWSEM_NONSPINNABLE 2 /* a flag beside a lock's owner */
#define VM_EXEC 0x4
#define VM_LOCKED 0x2000
#define XA_CHUNK_SIZE 64
#define LRU_INACTIVE_FILE 2
#define LRU_GEN_FILE 1
#define MAX_NR_GENS 4

enum pageflags {
	PG_locked,
	PG_writeback,
	PG_dirty,
	PG_lru,
	PG_private,
	PG_head,
	PG_swapbacked,
	PG_uptodate,
	PG_referenced,
	PG_active,
	PG_workingset,
	PG_reclaim /* on a folio that is not being written, the mark that starts a read-ahead */
};
enum mapping_flags {
	AS_EXITING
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

struct hlist_node {
	struct hlist_node *next;
};

struct hlist_head {
	struct hlist_node *first;
};

struct qstr {
	const u8 *name;
};

struct dentry {
	struct qstr d_name;
	struct dentry *d_parent;
	struct inode *d_inode;
	struct hlist_node d_alias;
};

struct dentry___6_1 {
	union {
		struct hlist_node d_alias;
	} d_u;
};

struct file_system_type {
	const char *name;
};

struct backing_dev_info {
	unsigned long ra_pages;
};

struct super_block {
	struct backing_dev_info *s_bdi;
	struct file_system_type *s_type;
	u32 s_dev;
	unsigned long s_magic;
};

struct file_lock_context {
	struct list_head flc_lease;
};

struct rw_semaphore {
	struct {
		s64 counter;
	} owner; /* not under PREEMPT_RT */
};

struct inode {
	struct rw_semaphore i_rwsem;
	u16 i_mode;
	unsigned int i_nlink;
	unsigned long i_ino;
	s64 i_size;
	u32 i_generation;
	struct super_block *i_sb;
	struct file_lock_context *i_flctx;
	struct hlist_head i_dentry;
	u32 i_fsnotify_mask;
	void *i_private;
};

struct xarray {
	void *xa_head;
};

struct xa_node {
	u8 shift;
	void *slots[XA_CHUNK_SIZE];
};

struct rb_node {
	unsigned long __rb_parent_color;
	struct rb_node *rb_right, *rb_left;
};

struct rb_root_cached {
	struct rb_node *rb_leftmost;
};

struct address_space {
	struct inode *host;
	struct rb_root_cached i_mmap;
	struct xarray i_pages;
	unsigned long nrpages;
	unsigned long flags;
};

struct page {
	atomic_t _mapcount;
};

struct folio {
	struct list_head lru;
	struct address_space *mapping;
	unsigned long index;
	atomic_t _mapcount;
	atomic_t _refcount;
	unsigned long memcg_data;
	unsigned long _flags_1;
	atomic_t _large_mapcount; /* from 6.10 on */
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
	struct list_head sibling, children;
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
	struct obj_cgroup *objcg; /* from 7.1 on */
};

struct obj_cgroup {
	struct mem_cgroup *memcg;
};

struct mem_cgroup {
	struct mem_cgroup_per_node *nodeinfo[];
};

struct file {
	struct inode *f_inode;
	struct address_space *f_mapping;
};

struct mm_struct {
	void *pgd;
	struct task_struct *owner;
	atomic_t mm_users, tlb_flush_pending;
};

struct vm_area_struct {
	unsigned long vm_start, vm_end, vm_pgoff, vm_flags;
	struct mm_struct *vm_mm;
	struct file *vm_file;
	void *anon_vma;
	struct {
		struct rb_node rb;
	} shared;
};

struct vm_fault {
	struct vm_area_struct *vma;
	unsigned long pgoff;
};

struct css_set {
	struct cgroup_subsys_state *subsys[1];
};

struct fdtable {
	struct file **fd;
};

struct files_struct {
	struct fdtable *fdt;
};

struct task_io_accounting {
	u64 syscr;
};

struct task_struct {
	struct task_io_accounting ioac;
	unsigned int flags;
	int pid, tgid;
	char comm[16];
	struct mm_struct *mm;
	struct css_set *cgroups;
	void *reclaim_state;
	struct files_struct *files;
};

struct pt_regs___x86 {
	unsigned long di, orig_ax;
};

struct pt_regs___arm64 {
	u64 regs[1];
	u64 orig_x0;
	s32 syscallno;
};

struct timespec64 {
	s64 tv_sec;
};

#pragma clang attribute pop

/* Linux has this from 6.2 on. It makes any address readable, by loads that survive a fault. */
extern void *bpf_rdonly_cast(const void *object, u32 type) __weak __ksym;

/* Such a load takes a third of the helper's instructions. Any structure that begins with a number will do. */
#define DEFINE_PEEK(type)                                                               \
	static __noinline __attribute__((unused)) type peek_##type(const void *address) \
	{                                                                               \
		type value;                                                             \
                                                                                        \
		if (bpf_rdonly_cast)                                                    \
			return *(type *)bpf_rdonly_cast(                                \
				address, bpf_core_type_id_kernel(struct timespec64));   \
		bpf_probe_read_kernel(&value, sizeof(value), address);                  \
		return value;                                                           \
	}

DEFINE_PEEK(u8)
DEFINE_PEEK(u16)
DEFINE_PEEK(u32)
DEFINE_PEEK(u64)

/* Reads through a pointer that the verifier does not trust. A bad one gives 0. */
#define PEEK(lvalue)                                                  \
	((typeof(lvalue))(sizeof(lvalue) == 8 ? peek_u64(&(lvalue)) : \
			  sizeof(lvalue) == 4 ? peek_u32(&(lvalue)) : \
			  sizeof(lvalue) == 2 ? peek_u16(&(lvalue)) : \
						peek_u8(&(lvalue))))

/*
 * Reads through a pointer that the verifier trusts if the constant `direct` is
 * true: in a tracepoint or at a function's entry. That is far faster than PEEK.
 */
#define GET(direct, lvalue) ((direct) ? (lvalue) : PEEK(lvalue))

/* The dentry that an entry of an inode's i_dentry is part of */
static __always_inline struct dentry *dentry_of(u64 alias)
{
	struct dentry___6_1 *old = NULL;
	struct dentry *new = NULL;

	if (bpf_core_field_exists(old->d_u))
		return (void *)(alias - bpf_core_field_offset(old->d_u));
	return (void *)(alias - bpf_core_field_offset(new->d_alias));
}

/* A global function takes numbers, and no pointer that the verifier knows the type of. */
#define as_number(pointer)                                                        \
	({                                                                        \
		u64 __address = (u64)(pointer);                                   \
		bpf_probe_read_kernel(&__address, sizeof(__address), &__address); \
		__address;                                                        \
	})

/* GET for a member of the structure at an address that is only a number to the verifier */
#define GET_AT(direct, type, address, member)                                                \
	((direct) && bpf_rdonly_cast ?                                                       \
		 ((type *)bpf_rdonly_cast((void *)(address), bpf_core_type_id_kernel(type))) \
			 ->member :                                                          \
		 PEEK(((type *)(address))->member))

#endif /* PAGECACHE_KERNEL_H */
