/* SPDX-License-Identifier: GPL-2.0 */
/* The program that queues what a cgroup has cached already. */
#ifndef PAGECACHE_ADOPT_H
#define PAGECACHE_ADOPT_H

#include "check.h"
#include "heat.h"
#include "lru.h"
#include "sample.h"
#include "views.h"

struct adoption_walk {
	struct lookup lookup;
	struct lru_place place;
};

/* A mark stands for any number of re-uses. Some policies act on none before the second. */
#define MARKED_REUSES 2

/* Recent uses show in a folio's heat, and earlier ones in the marks that Linux keeps under any policy. */
static __always_inline u8 reuses_of(const struct cachebpf_channel *channel, struct folio *folio)
{
	u64 page = page_key((u64)folio->mapping, folio->index);
	u32 *heat = channel->epoch_shift ? heat_of(page) : NULL;
	u32 uses = heat ? *heat - heat_mark(channel, page) : 0;

	return (uses && uses <= HOT_USES ? uses - 1 : 0) +
	       MARKED_REUSES * (folio_test(folio, PG_active) | folio_test(folio, PG_workingset));
}

/* Returns whether the walk goes on. */
__noinline bool adopt_next(struct adoption_walk *walk)
{
	struct cachebpf_channel *channel;
	struct cachebpf_event *event;
	struct cachebpf_queue *queue;
	struct folio_copy copy = {};
	struct folio *folio = (void *)&copy;
	struct sampling *sampling;
	struct identity *file;
	u32 sequence;
	u64 address;

	if (!walk)
		return false;
	channel = channel_at(walk->lookup.slot);
	if (!channel || queued(channel) >= QUEUE_SHED_USES)
		return false;
	address = next_folio(&walk->place, &copy);
	if (!address)
		return false;
	if ((u64)folio->mapping & MAPPING_FLAGS || folio->index >> 32)
		return true;
	look_up_file(&walk->lookup, (u64)folio->mapping);
	file = &walk->lookup.file;
	if (file->file_system == CACHEBPF_FS_OTHER)
		return true;
	sampling = sampling_at(walk->lookup.slot);
	if (sampling && in_sample(sampling, file_key(file), folio->index, folio_order(folio)))
		report_sampled(walk->lookup.slot, file_key(file), folio->index, folio_order(folio),
			       SAMPLE_CACHED);
	queue = queue_at(walk->lookup.slot);
	if (!queue)
		return true;

	event = reserve(channel, queue, &sequence);
	event->mapping = (u64)folio->mapping;
	event->file = file_key(file);
	event->index = folio->index;
	event->kind = CACHEBPF_EVENT_ADOPT;
	event->order = folio_order(folio);
	event->thread_id = 0;
	event->reuses = reuses_of(channel, folio);
	event->flags = folio_hints(*(u64 *)folio, folio_mapped(folio)) |
		       folio_mapped_anywhere(folio, address) * CACHEBPF_FOLIO_MAPPED;
	if (event->flags & CACHEBPF_FOLIO_MAPPED)
		announce(walk->lookup.slot, event->mapping);
	publish(event, sequence);
	return true;
}

static long adopt_step(u32 index, struct adoption_walk *walk)
{
	return !adopt_next(walk);
}

/* Queues a batch of the folios that request->memcg has cached. Returns 1 past the last list. */
SEC("syscall") int cachebpf_adopt(struct lru_walk *request)
{
	struct adoption_walk walk = { .lookup = { .slot = request->slot } };

	if (!resume_walk(&walk.place, request) || climb(request->memcg) != request->slot)
		return 1;
	bpf_loop(WALK_BATCH, adopt_step, &walk, 0);
	request->cursor = walk.place.cursor;
	return 0;
}

#endif /* PAGECACHE_ADOPT_H */
