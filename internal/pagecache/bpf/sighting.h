/* SPDX-License-Identifier: GPL-2.0 */
/* The way of one event, from a folio to its cgroup's channel and sample, or to the tap */
#ifndef PAGECACHE_SIGHTING_H
#define PAGECACHE_SIGHTING_H

#include "check.h"
#include "heat.h"
#include "reader.h"
#include "sample.h"
#include "tap.h"

/* What a thread did last */
struct thread {
	u64 used_folio;
	u32 inserted_since; /* pages */
	s32 hot_to_skip, unpaid_to_skip;
	u64 scratch;
	/* The page_key() after its latest insertion, the read that made it, and how many led there in order */
	u64 next_page;
	u32 last_call, calls_in_order;
} __attribute__((aligned(64)));

/* A cache line for each. The loader makes it so long that two threads that run at once seldom share one. */
ARRAY_OF(1, struct thread, BPF_F_MMAPABLE) threads SEC(".maps");

/* Each slot's hits that are not queued, in pages */
MAP_OF(PERCPU_ARRAY, 0, SLOTS, __type(key, u32); __type(value, u64)) hits SEC(".maps");

static __always_inline struct thread *thread_of(struct task_struct *task)
{
	return element_of(threads, task->pid & control.last_thread);
}

static __always_inline void count_hits(u32 slot, u64 pages)
{
	u64 *count = element_of(hits, slot);

	/* Another probe may interrupt this one. */
	if (count)
		__sync_fetch_and_add(count, pages);
}

/* An event on its way to a channel or the tap */
struct sighting {
	struct address_space *mapping;
	struct inode *inode;
	u64 file; /* its file_key() */
	/* Each read through a kernel pointer is guarded, so these are read once. */
	u64 page_flags, index;
	u64 page; /* its page_key() */
	enum cachebpf_event_kind kind;
	u8 flags, order;
	bool direct, mapped, hot, unpaid;
	bool to_write; /* an insertion for a write(), which is known only without a queue */
	bool foreign; /* the agent cannot drop the file's pages */
};

static __always_inline u64 repeat_key(const struct sighting *seen)
{
	return seen->page + control.repeat_salt;
}

/* Several small reads or writes of one folio in a row are one use. */
static __always_inline bool repeats(const struct sighting *seen, struct thread *thread)
{
	u64 *last = &thread->used_folio, folio = repeat_key(seen);
	bool same = *last == folio;

	if (seen->kind == CACHEBPF_EVENT_ACCESS)
		*last = folio;
	else if (same) /* It has left the cache since, so its next use is a new one. */
		*last = 0;
	return same && seen->kind == CACHEBPF_EVENT_ACCESS;
}

static __always_inline void describe(struct cachebpf_event *event, const struct sighting *seen,
				     struct task_struct *task)
{
	event->mapping = (u64)seen->mapping;
	event->file = seen->file;
	event->index = seen->index;
	event->kind = seen->kind;
	event->order = seen->order;
	event->flags = seen->flags;
	if (seen->kind >= CACHEBPF_EVENT_DELETE)
		return;
	event->flags |= folio_hints(seen->page_flags, seen->mapped);
	if (event->flags & CACHEBPF_FOLIO_MAPPED && task->flags & PF_EXITING)
		event->flags |= CACHEBPF_FOLIO_CODE;
	event->thread_id = task->pid;
}

/* A global function, so that it is verified once */
__noinline u32 match_thread(u32 slot)
{
	u64 *name = (void *)bpf_get_current_task_btf()->comm, first = name[0], second = name[1];
	struct cachebpf_channel *channel = channel_at(slot);

	for (u32 i = 0; channel && i < CACHEBPF_THREAD_PATTERNS && i < channel->nr_patterns; i++) {
		if ((first & channel->patterns[i].mask[0]) == channel->patterns[i].bytes[0] &&
		    (second & channel->patterns[i].mask[1]) == channel->patterns[i].bytes[1])
			return CACHEBPF_THREAD_MATCHES;
	}
	return 0;
}

static __always_inline void to_tap(struct sighting *seen, struct task_struct *task)
{
	struct tap_event *event;

	if (seen->kind >= CACHEBPF_EVENT_DELETE && !file_ends(seen->mapping, seen->direct))
		return;
	event = tap_reserve(seen->file, seen->index, seen->order);
	if (!event)
		return;
	if (seen->foreign)
		seen->flags |= CACHEBPF_FOLIO_FOREIGN;
	describe(&event->event, seen, task);
	event->thread_name[0] = ((u64 *)task->comm)[0];
	event->thread_name[1] = ((u64 *)task->comm)[1];
	bpf_ringbuf_submit(event, BPF_RB_NO_WAKEUP);
}

/*
 * Counts a use that the driver will not see. Only a folio that Linux has marked
 * as referenced is sure to have been used before, so this can miss a hit.
 */
static __always_inline void count_if_hit(u32 slot, const struct sighting *seen)
{
	if (flag_test(seen->page_flags, PG_referenced) && !(seen->flags & CACHEBPF_USE_REPEATED))
		count_hits(slot, 1ULL << seen->order);
}

static __always_inline void count_foreign(struct cachebpf_channel *channel,
					  const struct sighting *seen)
{
	struct super_block *sb = GET(seen->direct, seen->inode->i_sb);
	u64 magic = GET(seen->direct, sb->s_magic);
	struct file_system_type *type;

	__sync_fetch_and_add(&channel->foreign_pages, 1ULL << seen->order);
	if (channel->foreign_magic == magic)
		return;
	channel->foreign_magic = magic;
	type = PEEK(sb->s_type);
	bpf_probe_read_kernel_str(channel->foreign_name, sizeof(channel->foreign_name),
				  PEEK(type->name));
}

/*
 * Read-ahead inserts its whole window faster than the agent can react, so the
 * agent must keep that much free. The next window may be four times this one, up to
 * the device's, which a program may double. A longer run is several, whose uses did not show.
 */
static __always_inline void measure_read_ahead(struct cachebpf_channel *channel,
					       const struct sighting *seen, struct thread *thread)
{
	u32 run = thread->inserted_since += 1 << seen->order, largest;
	struct backing_dev_info *device;
	struct super_block *sb;

	if (4 * run <= channel->read_ahead)
		return;
	sb = GET(seen->direct, seen->inode->i_sb);
	device = GET(seen->direct, sb->s_bdi);
	largest = GET(seen->direct, device->ra_pages);
	if (run <= 2 * largest)
		channel->read_ahead = max(channel->read_ahead, max(run, min(4 * run, largest)));
}

/* Wakes the agent for a reader that may need its read-ahead back. */
static __always_inline void follow_order(struct cachebpf_channel *channel,
					 const struct sighting *seen, u32 call,
					 struct thread *thread)
{
	bool is_new = call != thread->last_call;

	if (seen->page - thread->next_page > STREAM_GAP)
		thread->calls_in_order = 0;
	thread->next_page = seen->page + (1ULL << seen->order);
	thread->last_call = call;
	if (!is_new || ++thread->calls_in_order % STREAM_CALLS)
		return;
	note_streamer(&channel->streamer, GET(seen->direct, seen->inode->i_ino));
	/* One whose file has its read-ahead would keep the agent awake. */
	if (!(thread->calls_in_order & (thread->calls_in_order - 1)))
		WRITE_ONCE(channel->credit, 0);
}

static __always_inline enum sample_kind fate_of(u32 slot, const struct cachebpf_channel *channel,
						const struct sighting *seen)
{
	if (seen->kind == CACHEBPF_EVENT_INSERT && attention_of(slot) == WATCHED)
		return SAMPLE_INSERTED;
	if (seen->kind == CACHEBPF_EVENT_INSERT)
		return seen->to_write ? SAMPLE_INSERTED_TO_WRITE : SAMPLE_INSERTED_TO_READ;
	if (seen->hot)
		return SAMPLE_HOT_READ;
	if (seen->unpaid)
		return SAMPLE_UNPAID_USES;
	if (seen->kind == CACHEBPF_EVENT_ACCESS)
		return seen->flags & CACHEBPF_USE_WRITE ? SAMPLE_WRITTEN : SAMPLE_READ;
	/* The channel has victims only while the agent drops them. */
	if (seen->kind == CACHEBPF_EVENT_DELETE &&
	    (!channel->nr_victims || file_ends(seen->mapping, seen->direct)))
		return SAMPLE_DELETED;
	if (!control.sees_faults && GET(seen->direct, seen->mapping->i_mmap.rb_leftmost))
		return SAMPLE_EVICTED_MAPPED;
	return seen->kind == CACHEBPF_EVENT_DELETE ? SAMPLE_DROPPED : SAMPLE_EVICTED;
}

/* Returns whether the sample needs every use of the folio. */
static __always_inline bool to_sample(u32 slot, const struct cachebpf_channel *channel,
				      const struct sighting *seen)
{
	struct sampling *sampling = sampling_at(slot);
	bool exact;

	if (!sampling || !in_sample(sampling, seen->file, seen->index, seen->order))
		return false;
	exact = sampling->exact;
	if (seen->kind == CACHEBPF_EVENT_INSERT && channel->notes_readers)
		note_reader(slot, seen->file, GET(seen->direct, seen->inode->i_ino));
	if (!(seen->flags & CACHEBPF_USE_REPEATED))
		report_sampled(slot, seen->file, seen->index, seen->order,
			       fate_of(slot, channel, seen));
	return exact;
}

static __always_inline bool is_plain_read(const struct sighting *seen)
{
	return seen->kind == CACHEBPF_EVENT_ACCESS && !seen->flags && !seen->mapped;
}

/* Takes a read of a hot page. Most are only counted. */
static __always_inline bool goes_untold(u32 slot, struct folio *folio, struct sighting *seen,
					struct task_struct *task, struct thread *thread)
{
	u64 key = repeat_key(seen);

	if (thread->used_folio == key || task->flags & PF_MEMALLOC)
		return true;
	if (--thread->hot_to_skip < 0) {
		thread->hot_to_skip = HOT_TOLD_ONE_IN - 1;
		seen->hot = true;
		return false;
	}
	thread->used_folio = key;
	thread->inserted_since = 0;
	/* A branch takes fewer instructions than a shift. */
	count_hits(slot, folio_test(folio, PG_head) ? 1ULL << folio_order(folio) : 1);
	return true;
}

/*
 * Whether a use might be for the sample. This thins the unpaid ones before their file
 * is known, since finding that is most of what a hit costs while no policy is in force.
 */
static __always_inline bool may_be_sampled(u32 slot, struct sighting *seen, struct thread *thread)
{
	struct sampling *sampling = attention_of(slot) == WATCHED ? sampling_at(slot) : NULL;

	if (!sampling || sampling->uses_left || sampling->exact || seen->hot)
		return sampling;
	if (--thread->unpaid_to_skip >= 0)
		return false;
	thread->unpaid_to_skip = UNPAID_ONE_IN - 1;
	seen->unpaid = true;
	return true;
}

/* For a use that neither a policy nor the sample wants */
static __always_inline void only_count(u32 slot, struct cachebpf_channel *channel,
				       const struct sighting *seen, struct thread *thread)
{
	thread->inserted_since = 0;
	if (!is_regular(seen->inode, seen->direct))
		return;
	if (is_plain_read(seen))
		warm(channel, seen->page);
	count_if_hit(slot, seen);
}

static __always_inline void count_change(struct cachebpf_channel *channel,
					 enum cachebpf_event_kind kind, u64 pages)
{
	if (kind == CACHEBPF_EVENT_DELETE) {
		__sync_fetch_and_add(&channel->deleted, pages);
		return;
	}
	if (kind == CACHEBPF_EVENT_INSERT && pages > 1)
		__sync_fetch_and_add(&channel->tail_misses, pages - 1);
	if (kind == CACHEBPF_EVENT_INSERT)
		__sync_fetch_and_add(&channel->misses, pages);
	else
		__sync_fetch_and_add(&channel->fallback_evictions, pages);
	__sync_fetch_and_add(&channel->credit, -pages);
}

/* MADV_PAGEOUT has the flag too, but not the state. */
static __always_inline bool reclaims(struct task_struct *task)
{
	return task->flags & PF_MEMALLOC && task->reclaim_state;
}

/* All that an insertion or a removal costs while its channel rests */
static __always_inline void only_count_change(u32 slot, struct cachebpf_channel *channel,
					      struct folio *folio, enum cachebpf_event_kind kind)
{
	u64 page_flags = *(u64 *)folio;

	if (flag_test(page_flags, PG_swapbacked))
		return;
	if (kind == CACHEBPF_EVENT_DELETE && reclaims(bpf_get_current_task_btf()))
		kind = CACHEBPF_EVENT_RECLAIM;
	count_change(channel, kind,
		     flag_test(page_flags, PG_head) ? 1ULL << folio_order(folio) : 1);
	if (kind == CACHEBPF_EVENT_INSERT && channel->credit <= 0)
		wake_if_needed(channel, slot);
}

static __always_inline void to_channel(u32 slot, struct cachebpf_channel *channel,
				       const struct sighting *seen, struct task_struct *task,
				       struct thread *thread)
{
	bool is_use = seen->kind == CACHEBPF_EVENT_ACCESS;
	u64 pages = 1ULL << seen->order;
	struct cachebpf_event *event;
	struct cachebpf_queue *queue;
	u32 sequence;

	if (is_use)
		thread->inserted_since = 0;
	else
		count_change(channel, seen->kind, pages);
	if (seen->kind == CACHEBPF_EVENT_INSERT && channel->nr_curbed) {
		channel->curbed_misses += pages;
		follow_order(channel, seen, reads_called(task), thread);
	}
	/* Only uses tell one read-ahead from the next. */
	if (seen->kind == CACHEBPF_EVENT_INSERT && attention_of(slot) == WATCHED)
		measure_read_ahead(channel, seen, thread);

	if (seen->foreign || to_sample(slot, channel, seen) || seen->kind == CACHEBPF_EVENT_INSERT)
		cool(seen->page);
	else if (is_plain_read(seen))
		warm(channel, seen->page);
	if (seen->foreign || channel->count_only) {
		if (seen->foreign && seen->kind == CACHEBPF_EVENT_RECLAIM)
			count_foreign(channel, seen);
		else if (is_use && is_regular(seen->inode, seen->direct))
			count_if_hit(slot, seen);
	} else if (queued(channel) < (is_use ? QUEUE_SHED_USES : QUEUE_FULL)) {
		queue = queue_at(slot);
		if (!queue)
			return;
		event = reserve(channel, queue, &sequence);
		describe(event, seen, task);
		event->asked = seen->kind == CACHEBPF_EVENT_INSERT && is_asking(task);
		if (channel->nr_patterns)
			event->flags |= match_thread(slot);
		publish(event, sequence);
	} else if (is_use) {
		__sync_fetch_and_add(&channel->lost_uses, 1);
		count_if_hit(slot, seen);
	} else {
		__sync_fetch_and_add(&channel->lost_events, 1);
	}
	wake_if_needed(channel, slot);
}

/* Linux marks a folio as it ends a mapping of it. That says nothing new if its fault was seen. */
static __always_inline bool echoes_fault(const struct sighting *seen, struct task_struct *task)
{
	return seen->mapped && control.sees_faults && !(task->flags & PF_EXITING) &&
	       task->mm->tlb_flush_pending.counter && attention_of(slot_of_task(task)) != UNWATCHED;
}

/* as_number() with no call: the verifier forgets the type of what has been in a map. */
static __always_inline u64 address_of(void *pointer, struct thread *thread)
{
	WRITE_ONCE(thread->scratch, (u64)pointer);
	return READ_ONCE(thread->scratch);
}

/* `folio` is the kernel's own if `direct`, and otherwise a copy. */
static __always_inline int trace(struct folio *folio, bool direct, enum cachebpf_event_kind kind,
				 u8 flags)
{
	struct sighting seen = { .kind = kind, .flags = flags, .direct = direct };
	u32 slot = slot_of(folio->memcg_data, direct);
	struct cachebpf_channel *channel;
	struct task_struct *task;
	struct thread *thread;
	struct identity file;

	if (kind == CACHEBPF_EVENT_ACCESS ? attention_of(slot) == UNWATCHED : slot == NO_SLOT)
		return 0;
	/* The two calls come first, while few values have to outlast them. */
	channel = channel_at(slot);
	if (kind != CACHEBPF_EVENT_ACCESS && channel && channel->rests && !channel->nr_curbed) {
		only_count_change(slot, channel, folio, kind);
		return 0;
	}
	task = bpf_get_current_task_btf();
	thread = thread_of(task);
	if (!thread)
		return 0;
	seen.mapping = folio->mapping;
	seen.index = folio->index;
	seen.page = page_key(address_of(seen.mapping, thread), seen.index);
	if (kind == CACHEBPF_EVENT_ACCESS && !flags && channel && is_hot(channel, seen.page) &&
	    goes_untold(slot, folio, &seen, task, thread))
		return 0;

	seen.page_flags = *(u64 *)folio;
	if (!seen.mapping || flag_test(seen.page_flags, PG_swapbacked) || seen.index >> 32)
		return 0;
	if (kind == CACHEBPF_EVENT_DELETE && reclaims(task))
		seen.kind = CACHEBPF_EVENT_RECLAIM;
	/* MGLRU marks folios for its own purposes: in reclaim, and as a fault reads them ahead. */
	if (kind == CACHEBPF_EVENT_ACCESS && !(flags & CACHEBPF_USE_WRITE) &&
	    (task->flags & PF_MEMALLOC || !flag_test(seen.page_flags, PG_uptodate)))
		return 0;

	if (flag_test(seen.page_flags, PG_head)) {
		seen.order = folio_order(folio);
		seen.mapped = kind == CACHEBPF_EVENT_ACCESS && folio_mapped(folio);
	} else {
		seen.mapped = kind == CACHEBPF_EVENT_ACCESS && folio->_mapcount.counter >= 0;
	}
	if (repeats(&seen, thread)) {
		/* Dirtying or an unmap still has news about the folio. */
		if (!(flags & CACHEBPF_FOLIO_DIRTY) && !seen.mapped)
			return 0;
		seen.flags |= CACHEBPF_USE_REPEATED;
	} else if (!flags && echoes_fault(&seen, task)) {
		seen.flags |= CACHEBPF_USE_REPEATED;
	}

	seen.inode = GET(direct, seen.mapping->host);
	if (kind == CACHEBPF_EVENT_ACCESS && channel && channel->count_only &&
	    !may_be_sampled(slot, &seen, thread)) {
		only_count(slot, channel, &seen, thread);
		return 0;
	}
	if (kind == CACHEBPF_EVENT_INSERT && channel && channel->count_only)
		seen.to_write = is_writing(address_of(task, thread), seen.inode, direct);
	identify(&file, seen.inode, direct);
	seen.file = file_key(&file);
	seen.foreign = file.file_system == CACHEBPF_FS_OTHER;
	if (channel)
		to_channel(slot, channel, &seen, task, thread);
	else if (slot == TAP_SLOT)
		to_tap(&seen, task);
	return 0;
}

/* Reports a use through a mapping. A global function, so that it is verified once. */
__noinline int trace_mapped_use(struct folio_copy *copy)
{
	return copy ? trace((void *)copy, false, CACHEBPF_EVENT_ACCESS, CACHEBPF_FOLIO_MAPPED) : 0;
}

#endif /* PAGECACHE_SIGHTING_H */
