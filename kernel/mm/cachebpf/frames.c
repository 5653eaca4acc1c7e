// SPDX-License-Identifier: GPL-2.0
/*
 * From a page frame to the index of its folio's node: the field that struct page
 * has no room for. One table serves all domains, since no two that are active
 * track the same folio. Its pages are made as folios need them, up to 0.1% of
 * RAM, and freed with the last domain. An entry is never cleared.
 */
#include <linux/memblock.h>
#include <linux/slab.h>

#include "internal.h"

/* Room for memory that is plugged in later */
#define MIN_FRAMES	(SZ_64T >> PAGE_SHIFT)

struct cachebpf_table cachebpf_frames __read_mostly;

static DEFINE_MUTEX(frames_mutex);
static unsigned int nr_users;

int cachebpf_frames_get(void)
{
	u64 nr_frames = max_t(u64, max_pfn, MIN_FRAMES);

	guard(mutex)(&frames_mutex);
	if (!nr_users &&
	    cachebpf_table_init(&cachebpf_frames, nr_frames / CACHEBPF_FRAMES_PER_PAGE))
		return -ENOMEM;
	nr_users++;
	return 0;
}

/* A grace period after the domain has stopped */
void cachebpf_frames_put(void)
{
	guard(mutex)(&frames_mutex);
	if (!--nr_users)
		cachebpf_table_free(&cachebpf_frames);
}

/* Domains hold only their own locks, so they may race to fill a slot. */
static void *page_in(void **slot)
{
	void *page = READ_ONCE(*slot);

	if (page)
		return page;
	page = kzalloc(PAGE_SIZE, CACHEBPF_GFP);
	if (page && cmpxchg(slot, NULL, page))
		kfree(page);
	return READ_ONCE(*slot);
}

u32 *cachebpf_add_frame(struct folio *folio)
{
	unsigned long page = folio_pfn(folio) / CACHEBPF_FRAMES_PER_PAGE;
	void **dir;

	if (page / CACHEBPF_PAGES_PER_DIR >= cachebpf_frames.nr_dirs)
		return NULL;
	dir = page_in((void **)&cachebpf_frames.dirs[page / CACHEBPF_PAGES_PER_DIR]);
	if (dir)
		page_in(&dir[page % CACHEBPF_PAGES_PER_DIR]);
	return cachebpf_frame(folio);
}
