/* SPDX-License-Identifier: GPL-2.0 */
/* By which call a folio is read in, and through which open file, whose read-ahead the agent may turn off */
#ifndef PAGECACHE_READER_H
#define PAGECACHE_READER_H

#include "channel.h"
#include "kernel.h"

enum reader_limit {
	READERS = 1024
};

/* A thread is going through its file once so many calls have read it in, in order, with gaps of at most so many pages. */
#define STREAM_CALLS 16
#define STREAM_GAP 8

/* The latest to read in a sampled page of a file, by the file's key. Files share entries. */
struct last_reader {
	u64 file;
	struct cachebpf_reader reader;
	u32 slot;
};

ARRAY_OF(READERS, struct last_reader, 0) readers SEC(".maps");

/* Each kind of read() has the descriptor first. In a fault this is any number, which the inode then shows. */
static __always_inline struct cachebpf_reader present_reader(u32 inode)
{
	struct task_struct *task = bpf_get_current_task_btf();
	void *registers = (void *)bpf_task_pt_regs(task);
	struct pt_regs___arm64 *arm64 = registers;
	struct pt_regs___x86 *x86 = registers;

	return (struct cachebpf_reader){ task->tgid,
					 bpf_core_field_exists(x86->di) ? PEEK(x86->di) :
									  PEEK(arm64->orig_x0),
					 inode };
}

/* Whether the task is in fadvise(), readahead() or madvise(), which insert only what it has asked for */
static __always_inline bool is_asking(struct task_struct *task)
{
	void *registers = (void *)bpf_task_pt_regs(task);
	struct pt_regs___arm64 *arm64 = registers;
	struct pt_regs___x86 *x86 = registers;
	u64 call;

	if (bpf_core_field_exists(x86->orig_ax)) {
		call = x86->orig_ax;
		return call == 221 || call == 187 || call == 28;
	}
	call = PEEK(arm64->syscallno);
	return call == 223 || call == 213 || call == 233;
}

__noinline int note_reader(u32 slot, u64 file, u32 inode)
{
	struct last_reader *last = element_of(readers, file % READERS);

	if (last)
		*last = (struct last_reader){ file, present_reader(inode), slot };
	return 0;
}

__noinline int note_streamer(struct cachebpf_reader *streamer, u32 inode)
{
	if (streamer)
		*streamer = present_reader(inode);
	return 0;
}

static __always_inline u32 reads_called(struct task_struct *task)
{
	return bpf_core_field_exists(task->ioac.syscr) ? task->ioac.syscr : 0;
}

#endif /* PAGECACHE_READER_H */
