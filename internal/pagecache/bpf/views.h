/* SPDX-License-Identifier: GPL-2.0 */
/* Which files a cgroup has mapped, and where. A view is one process's range of a file. */
#ifndef PAGECACHE_VIEWS_H
#define PAGECACHE_VIEWS_H

#include "controls.h"

#define ANNOUNCED 4096
#define MAX_TREE_DEPTH 40

/* Tells the agent of a file that is mapped */
struct announcement {
	u64 mapping;
	u32 slot;
};

/* Nobody is woken: the agent looks in each round. */
RING_OF(64 << 10) announcements SEC(".maps");

/* The latest announcements, which need no repeating */
u64 announced[ANNOUNCED];

static __always_inline u64 tag_of(u32 slot, u64 mapping)
{
	return cachebpf_hash(mapping + ((u64)control.epoch << 32 | slot));
}

__noinline int announce(u32 slot, u64 mapping)
{
	struct announcement news = { mapping, slot };
	u64 tag = tag_of(slot, mapping);

	if (announced[tag % ANNOUNCED] != tag &&
	    !bpf_ringbuf_output(&announcements, &news, sizeof(news), BPF_RB_NO_WAKEUP))
		announced[tag % ANNOUNCED] = tag;
	return 0;
}

struct view {
	u64 mapping;
	u64 cursor; /* 0 before the first view, and again after the last */
	u64 start, end; /* addresses */
	u64 index; /* of the file's page at start */
	u64 mm, page_tables;
	u32 slot;
	u32 pid;
	bool code, locked;
	bool has_copies; /* the process has written to private copies of some pages */
};

/* The tree is not locked, so a walk can go astray. It is bounded, and its result checked. */
static __always_inline struct rb_node *next_in_tree(struct rb_node *node)
{
	struct rb_node *next = PEEK(node->rb_right);

	if (next) {
#pragma nounroll
		for (int depth = 0; next && depth < MAX_TREE_DEPTH; depth++) {
			node = next;
			next = PEEK(node->rb_left);
		}
		return node;
	}
#pragma nounroll
	for (int depth = 0; depth < MAX_TREE_DEPTH; depth++) {
		next = (void *)(PEEK(node->__rb_parent_color) & ~3UL);
		if (!next || PEEK(next->rb_right) != node)
			return next;
		node = next;
	}
	return NULL;
}

/* Fills in a file's next view. Returns 1 if there is none. */
SEC("syscall") int cachebpf_view(struct view *view)
{
	struct address_space *mapping = (void *)view->mapping;
	struct rb_node *node = (void *)view->cursor ?: PEEK(mapping->i_mmap.rb_leftmost);
	struct vm_area_struct *area = NULL;
	struct task_struct *owner;
	struct mm_struct *mm;
	struct file *file;
	u64 flags;

	area = (void *)node - bpf_core_field_offset(area->shared.rb);
	file = PEEK(area->vm_file);
	if (!node || PEEK(file->f_mapping) != mapping) {
		/* The agent forgets the file, and has to hear of it again. */
		announced[tag_of(view->slot, view->mapping) % ANNOUNCED] = 0;
		return 1;
	}
	mm = PEEK(area->vm_mm);
	owner = PEEK(mm->owner);
	flags = PEEK(*(u64 *)((void *)area + bpf_core_field_offset(area->vm_flags)));
	view->start = PEEK(area->vm_start);
	view->end = PEEK(area->vm_end);
	view->index = PEEK(area->vm_pgoff);
	view->mm = (u64)mm;
	view->page_tables = (u64)PEEK(mm->pgd);
	view->pid = PEEK(owner->tgid);
	view->code = flags & VM_EXEC;
	view->locked = flags & VM_LOCKED;
	view->has_copies = PEEK(area->anon_vma);
	view->cursor = (u64)next_in_tree(node);
	return 0;
}

#endif /* PAGECACHE_VIEWS_H */
