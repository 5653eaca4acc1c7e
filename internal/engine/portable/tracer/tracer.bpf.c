// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/*
 * The tracer: one set of probes for the whole host, which queues each page
 * cache event for the attachment that the folio is charged to. No policy code
 * runs here, so a policy cannot slow down another container's reads.
 */
#include "inspect.h"
#include "queue.h"

static __always_inline void enqueue(struct cachebpf_channel *channel, struct folio *folio,
				    enum cachebpf_event_kind kind, u8 flags)
{
	struct task_struct *task = bpf_get_current_task_btf();
	struct address_space *mapping = folio->mapping;
	struct inode *inode = mapping->host;
	bool leaving = kind >= CACHEBPF_EVENT_DELETE;
	struct cachebpf_event *event;
	u32 sequence;

	/* A file may be unlinked after its folios were tracked. */
	if (!droppable(inode->i_mode, leaving | inode->i_nlink, inode->i_sb->s_magic) ||
	    folio->index >> 32)
		return;
	if (kind == CACHEBPF_EVENT_ACCESS && queued(channel) >= QUEUE_SHED_HITS) {
		__sync_fetch_and_add(&channel->lost_hits, 1 << folio_order(folio));
		return;
	}
	if (queued(channel) >= QUEUE_FULL) {
		__sync_fetch_and_add(&channel->lost_events, 1);
		return;
	}

	event = reserve(channel, &sequence);
	event->mapping = (u64)mapping;
	event->index = folio->index;
	event->kind = kind;
	event->order = folio_order(folio);
	if (!leaving) {
		event->flags = flags | folio_hints(folio);
		/* Unmapping is the one moment at which an access through a mapping shows. */
		if (event->flags & CACHEBPF_FOLIO_MAPPED && task->flags & PF_EXITING)
			event->flags |= CACHEBPF_FOLIO_CODE;
		event->file = file_id(inode->i_ino, inode->i_sb->s_dev, inode->i_generation);
		event->thread_id = task->pid;
		event->thread_name[0] = ((u64 *)task->comm)[0];
		event->thread_name[1] = ((u64 *)task->comm)[1];
	}
	publish(event, sequence);
}

static __always_inline int trace(struct folio *folio, enum cachebpf_event_kind kind, u8 flags)
{
	u32 slot = slot_of(folio->memcg_data, true);
	struct cachebpf_channel *channel = channel_at(slot);
	u64 pages;

	if (!channel || !folio->mapping || folio_test(folio, PG_swapbacked))
		return 0;
	pages = 1 << folio_order(folio);
	if (kind == CACHEBPF_EVENT_INSERT) {
		__sync_fetch_and_add(&channel->misses, pages);
		__sync_fetch_and_add(&channel->credit, -pages);
	} else if (kind == CACHEBPF_EVENT_DELETE &&
		   bpf_get_current_task_btf()->flags & PF_MEMALLOC) {
		__sync_fetch_and_add(&channel->fallback_evictions, pages);
		__sync_fetch_and_add(&channel->credit, -pages);
		kind = CACHEBPF_EVENT_RECLAIM;
	}
	enqueue(channel, folio, kind, flags);
	wake_if_needed(channel, slot);
	return 0;
}

SEC("tp_btf/mm_filemap_add_to_page_cache") int cachebpf_insert(struct folio **args)
{
	return trace(args[0], CACHEBPF_EVENT_INSERT, 0);
}

SEC("tp_btf/mm_filemap_delete_from_page_cache") int cachebpf_delete(struct folio **args)
{
	return trace(args[0], CACHEBPF_EVENT_DELETE, 0);
}

SEC("fentry/folio_mark_accessed") int cachebpf_read(struct folio **args)
{
	return trace(args[0], CACHEBPF_EVENT_ACCESS, 0);
}

/* Writes mark nothing accessed. This sees the first after each writeback. */
SEC("tp_btf/writeback_dirty_folio") int cachebpf_write(struct folio **args)
{
	return trace(args[0], CACHEBPF_EVENT_ACCESS, CACHEBPF_FOLIO_DIRTY);
}
