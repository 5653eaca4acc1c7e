// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/* The probes of `cachebpf record`. They only watch. */
#include "../../engine/portable/tracer/route.h"

#define BPF_MAP_TYPE_RINGBUF 27
#define BPF_RB_NO_WAKEUP 1
#define THREAD_SLOTS 64

static void *(*const bpf_ringbuf_reserve)(void *ring, u64 size, u64 flags) = (void *)131;
static void (*const bpf_ringbuf_submit)(void *data, u64 flags) = (void *)132;

/* recording.Kind */
enum kind {
	INSERT,
	READ,
	UNMAP,
	WRITE,
	UNLINK
};

struct event {
	u64 file;
	u64 thread_name[2];
	u32 index;
	u8 kind;
	u8 order;
};

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 16 << 20);
} events SEC(".maps");

/* A page is in the sample if its hash is at most this. */
const volatile u64 highest_hash = 0;

u64 lost SEC(".data.lost");

/* The page that each thread used last, a cache line apart */
struct {
	u64 hash;
} __attribute__((aligned(64))) last_used[THREAD_SLOTS];

static __always_inline int record(struct folio *folio, enum kind kind)
{
	struct task_struct *task;
	struct event *event;
	struct inode *inode;
	u64 file, hash;

	if (!slot_of(folio->memcg_data, true) || !folio->mapping ||
	    folio_test(folio, PG_swapbacked) || folio->index >> 32)
		return 0;
	inode = folio->mapping->host;
	if (kind == UNLINK && inode->i_nlink)
		return 0;
	file = file_id(inode->i_ino, inode->i_sb->s_dev, inode->i_generation);
	hash = cachebpf_hash(cachebpf_hash(file) + folio->index);
	task = bpf_get_current_task_btf();

	/* As in the engines, several uses in a row are one. Only before sampling does that show. */
	if (kind == READ || kind == WRITE) {
		u64 *last = &last_used[(u32)task->pid % THREAD_SLOTS].hash;

		if (*last == hash && kind == READ)
			return 0;
		*last = hash;
	}
	/* The reader samples the pages of a large folio. */
	if (hash > highest_hash && !folio_order(folio))
		return 0;

	event = bpf_ringbuf_reserve(&events, sizeof(*event), 0);
	if (!event) {
		__sync_fetch_and_add(&lost, 1);
		return 0;
	}
	event->file = file;
	event->thread_name[0] = ((u64 *)task->comm)[0];
	event->thread_name[1] = ((u64 *)task->comm)[1];
	event->index = folio->index;
	event->kind = kind == READ && folio_mapped(folio) ? UNMAP : kind;
	event->order = folio_order(folio);
	bpf_ringbuf_submit(event, BPF_RB_NO_WAKEUP);
	return 0;
}

SEC("tp_btf/mm_filemap_add_to_page_cache") int record_insert(struct folio **args)
{
	return record(args[0], INSERT);
}

SEC("tp_btf/mm_filemap_delete_from_page_cache") int record_delete(struct folio **args)
{
	return record(args[0], UNLINK);
}

SEC("fentry/folio_mark_accessed") int record_read(struct folio **args)
{
	return record(args[0], READ);
}

SEC("tp_btf/writeback_dirty_folio") int record_write(struct folio **args)
{
	return record(args[0], WRITE);
}
