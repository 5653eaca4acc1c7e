/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Steers the kernel's read-ahead. Uses through a mapping are hard to see, so this goes by misses:
 * one that comes where a recent window ended shows a reader that has gone through that window.
 *
 * Each reader that does so gets a larger window at once. What a file gets for
 * any other miss shrinks while few are followed so, and grows when many are.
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
#define __CACHEBPF_ENDS 64
/* A miss follows a window if it is in the same block of 2^this pages as the window's end. */
#define __CACHEBPF_NEAR_SHIFT 3
/* The misses that have to go unfollowed before a window shrinks, at first and after it has grown */
#define __CACHEBPF_FIRST_PATIENCE 4
#define __CACHEBPF_PATIENCE 32

/* Files that share a slot share their window. */
struct __cachebpf_steering {
	u16 window; /* in pages, or 0 for the kernel's */
	u8 misses : 7, has_grown : 1;
	u8 followed;
};

struct __cachebpf_window_end {
	u32 tag;
	u16 pages;
	bool first; /* it followed no other */
};

struct {
	struct __cachebpf_steering files[__CACHEBPF_FILES];
	struct __cachebpf_window_end ends[__CACHEBPF_ENDS];
} __cachebpf_readahead SEC(".data.readahead");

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

/* `nearby` counts the cached pages around a fault, if all of its file would fit in free memory. */
static __always_inline u32 __cachebpf_steer(u64 file, u64 index, u32 offered, u32 kind, u32 nearby)
{
	struct __cachebpf_steering *steering =
		&__cachebpf_readahead.files[cachebpf_hash(file) % __CACHEBPF_FILES];
	u64 place = __cachebpf_place(file, index);
	struct __cachebpf_window_end *end = &__cachebpf_readahead.ends[place % __CACHEBPF_ENDS];
	bool follows = end->tag == place >> 32;
	u32 pages = offered;

	if (kind == __CACHEBPF_WINDOW_CODE || !index)
		return offered;
	if (follows) {
		steering->followed += end->first && steering->followed < 255;
		pages = min(4U * end->pages, offered);
		end->tag = 0;
	} else if (kind == __CACHEBPF_WINDOW_AHEAD) {
		follows = true;
	} else if (nearby <
		   max(offered / 10, 3U)) { /* Else the file is on its way to being read whole. */
		steering->misses++;
		__cachebpf_adapt(steering, offered);
		pages = min(steering->window ?: offered, offered);
	}

	/* The kernel's own window for a fault lies around it, and a smaller one starts there. */
	index += kind == __CACHEBPF_WINDOW_FAULT && pages == offered ? pages / 2 : pages;
	place = __cachebpf_place(file, index);
	__cachebpf_readahead.ends[place % __CACHEBPF_ENDS] =
		(struct __cachebpf_window_end){ place >> 32, min(pages, 0xffffU), !follows };
	return pages;
}

static __always_inline u32 __cachebpf_on_readahead(u64 file, u64 index, u32 pages, u32 kind,
						   u32 nearby)
{
	if (CONTROL(steers))
		pages = __cachebpf_steer(file, index, pages, kind, nearby);
	if (CONTROL(readahead_pages))
		pages = min(pages, CONTROL(readahead_pages));
	return POLICY_HAS(READAHEAD) ? min(__cachebpf_call_readahead(file, index, pages), pages) :
				       pages;
}

#endif /* DRIVER_READAHEAD_H */
