/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Steers the kernel's read-ahead. Uses through a mapping are hard to see, so this goes by misses:
 * one that comes where a recent window ended shows a reader that has gone through that window.
 *
 * Each reader that does so gets a larger window at once. What a file gets for
 * any other miss shrinks while few are followed so, and grows when many are.
 *
 * Linux starts the next window as soon as a read() enters one, however soon the reader then stops.
 * So while a file's runs of reads are short, such windows reach only as far as those usually do.
 */
#ifndef DRIVER_READAHEAD_H
#define DRIVER_READAHEAD_H

#include "driver.h"

/* The kernel's enum cachebpf_window */
enum __cachebpf_window {
	__CACHEBPF_WINDOW_READ,
	__CACHEBPF_WINDOW_FAULT,
	__CACHEBPF_WINDOW_CODE,
	__CACHEBPF_WINDOW_AHEAD,
};

#define __CACHEBPF_FILES 512
#define __CACHEBPF_ENDS 256
/* A miss follows a window if it is in the same block of 2^this pages as the window's end. */
#define __CACHEBPF_NEAR_SHIFT 3
/* The misses that have to go unfollowed before a window shrinks, at first and after it has grown */
#define __CACHEBPF_FIRST_PATIENCE 4
#define __CACHEBPF_PATIENCE 32
/* A run counts for at most so many pages. The usual one is of the last few, once there have been enough. */
#define __CACHEBPF_LONG_RUN 64U
#define __CACHEBPF_ENOUGH_RUNS 8
#define __CACHEBPF_RECENT_RUNS 64
/* Linux offers a read() so large a window only if that has asked for much, or comes after much. */
#define __CACHEBPF_LARGE_READ 32

/* Files that share a slot share their window. */
struct __cachebpf_steering {
	u16 window; /* in pages, or 0 for the kernel's */
	u8 misses : 7, has_grown : 1;
	u8 followed;
	u16 runs, run_pages; /* the pages that those are known to have used */
};

struct __cachebpf_window_end {
	u32 tag;
	u16 pages;
	/* The pages of its run that came before it, and that are known to be used */
	u8 before : 7, first : 1; /* `first` followed no other */
	u8 used : 7, by_read : 1;
};

struct {
	struct __cachebpf_steering files[__CACHEBPF_FILES];
	struct __cachebpf_window_end ends[__CACHEBPF_ENDS];
} __cachebpf_readahead SEC(".data.readahead");

/* The agent pauses the steering to measure what it saves. */
struct cachebpf_trimming {
	u64 pages; /* by which windows have been made smaller */
	u64 paused;
} __cachebpf_trimming SEC(".data.trimming");

static __always_inline u64 __cachebpf_place(u64 file, u64 index)
{
	return cachebpf_hash(file + (index >> __CACHEBPF_NEAR_SHIFT));
}

static __always_inline void __cachebpf_adapt(struct __cachebpf_steering *file, u32 offered)
{
	u32 window = file->window ?: min(offered, 0xffffU), misses = file->misses;

	if (file->followed >= 2 + misses / 4) {
		file->window = 2 * window < min(offered, 0xffffU) ? 2 * window : 0;
		file->has_grown = true;
	} else if (misses >= (file->has_grown ? __CACHEBPF_PATIENCE : __CACHEBPF_FIRST_PATIENCE) &&
		   file->followed <= misses / 8) {
		file->window = max(window / (file->has_grown ? 2 : 4), 1U);
	} else if (misses < 2 * __CACHEBPF_PATIENCE) {
		return;
	}
	file->misses = file->followed = 0;
}

static __always_inline void __cachebpf_begin_run(struct __cachebpf_steering *file)
{
	if (++file->runs < __CACHEBPF_RECENT_RUNS)
		return;
	file->runs /= 2;
	file->run_pages /= 2;
}

/* Bounds a window that Linux starts ahead of a reader, after so many pages of its run, and so many used. */
static __always_inline u32 __cachebpf_fit_to_runs(struct __cachebpf_steering *file, u32 before,
						  u32 used, u32 pages)
{
	u32 usual = file->run_pages / (file->runs ?: 1U) + 1;

	if (file->runs < __CACHEBPF_ENOUGH_RUNS || usual > __CACHEBPF_LONG_RUN / 2 ||
	    before == __CACHEBPF_LONG_RUN)
		return pages;
	/* Once the reader is past the usual end, windows grow again as fast as Linux's do. */
	return min(used > usual ? 4 * (used - usual) : max(usual - min(before, usual), 1U), pages);
}

/* `nearby` counts the cached pages around a fault, if all of its file would fit in free memory. */
static __always_inline u32 __cachebpf_steer(u64 file, u64 index, u32 offered, u32 kind, u32 nearby)
{
	struct __cachebpf_steering *steering =
		&__cachebpf_readahead.files[cachebpf_hash(file) % __CACHEBPF_FILES];
	u64 place = __cachebpf_place(file, index);
	struct __cachebpf_window_end *end = &__cachebpf_readahead.ends[place % __CACHEBPF_ENDS];
	bool follows = end->tag == place >> 32, by_read = kind == __CACHEBPF_WINDOW_READ;
	u32 pages = offered, before = 0, used = 0;

	if (kind == __CACHEBPF_WINDOW_CODE)
		return offered;
	if (!index) { /* Most who start there read on to the end. */
		follows = true;
		by_read = false;
	} else if (follows) {
		steering->followed += end->first && steering->followed < 255;
		pages = min(4U * end->pages, offered);
		end->tag = 0;
		by_read = end->by_read;
		before = min((u32)end->before + end->pages, __CACHEBPF_LONG_RUN);
		used = kind == __CACHEBPF_WINDOW_AHEAD ? min(end->before + 1U, before) : before;
		if (by_read)
			steering->run_pages += min(used - min(used, (u32)end->used),
						   0xffffU - steering->run_pages);
	} else if (kind == __CACHEBPF_WINDOW_AHEAD) {
		follows = by_read = true;
	} else if (by_read && offered >= __CACHEBPF_LARGE_READ) {
		__cachebpf_begin_run(steering);
	} else if (nearby <
		   max(offered / 10, 3U)) { /* Else the file is on its way to being read whole. */
		steering->misses++;
		__cachebpf_adapt(steering, offered);
		pages = min(steering->window ?: offered, offered);
		if (by_read)
			__cachebpf_begin_run(steering);
	}
	if (by_read && kind == __CACHEBPF_WINDOW_AHEAD)
		pages = __cachebpf_fit_to_runs(steering, before, used, pages);

	/* The kernel's own window for a fault lies around it, and a smaller one starts there. */
	index += kind == __CACHEBPF_WINDOW_FAULT && pages == offered ? pages / 2 : pages;
	place = __cachebpf_place(file, index);
	__cachebpf_readahead.ends[place % __CACHEBPF_ENDS] = (struct __cachebpf_window_end){
		place >> 32, min(pages, 0xffffU), before, !follows, used, by_read
	};
	return pages;
}

static __always_inline u32 __cachebpf_on_readahead(u64 file, u64 index, u32 pages, u32 kind,
						   u32 nearby)
{
	if (CONTROL(steers) && !__cachebpf_trimming.paused) {
		u32 offered = pages;

		pages = __cachebpf_steer(file, index, offered, kind, nearby);
		__cachebpf_trimming.pages += offered - pages;
	}
	if (CONTROL(readahead_pages))
		pages = min(pages, CONTROL(readahead_pages));
	return POLICY_HAS(READAHEAD) ? min(__cachebpf_call_readahead(file, index, pages), pages) :
				       pages;
}

#endif /* DRIVER_READAHEAD_H */
