/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Spares an approximate policy most uses of its hot pages. A page is hot once it has had
 * HOT_USES in one epoch. That is a part of a turnover, and so the most by which a page
 * can seem older than it is. The kernel engine's reuse.c has the same rule.
 *
 * Pages of the whole host share the table. One that loses its entry is only told more often.
 */
#ifndef PAGECACHE_HEAT_H
#define PAGECACHE_HEAT_H

#include "channel.h"
#include "controls.h"

#define HEATS_IN_LINE 16
/* No table is so small that these bits of a page's key would tell it from another in its entry. */
#define HEAT_BITS 17
/* The first use, and four more */
#define HOT_USES 5
#define USE_BITS 3

/* Each entry has a mark of its page and epoch, and below that a count of uses. */
struct heat_line {
	u32 heats[HEATS_IN_LINE];
};

/* The loader gives this its size. A map that can be mapped starts on a cache line. */
ARRAY_OF(1, struct heat_line, BPF_F_MMAPABLE) heats SEC(".maps");

/* Neighbours in a file get neighbouring entries. */
static __always_inline u64 page_key(u64 mapping, u64 index)
{
	return (mapping * 0x9e3779b97f4a7c15ULL >> 24) + index;
}

static __always_inline u32 *heat_of(u64 page)
{
	struct heat_line *line = element_of(heats, page / HEATS_IN_LINE & control.last_heat_line);

	if (!line)
		return NULL;
	/* The compiler would add to it first, which the verifier refuses. */
	barrier_var(line);
	return &line->heats[page % HEATS_IN_LINE];
}

static __always_inline u32 heat_mark(const struct cachebpf_channel *channel, u64 page)
{
	u32 epoch = channel->misses >> channel->epoch_shift;

	return ((u32)(page >> HEAT_BITS) + epoch * 0x1e3779b1) << USE_BITS;
}

static __always_inline bool is_hot(const struct cachebpf_channel *channel, u64 page)
{
	u32 *heat = channel->epoch_shift ? heat_of(page) : NULL;

	return heat && *heat == heat_mark(channel, page) + HOT_USES;
}

static __always_inline void warm(const struct cachebpf_channel *channel, u64 page)
{
	u32 *heat = channel->epoch_shift ? heat_of(page) : NULL;
	u32 mark = heat_mark(channel, page), uses = heat ? *heat - mark : HOT_USES;

	if (uses != HOT_USES)
		*heat = mark + (uses < HOT_USES ? uses : 0) + 1;
}

static __always_inline void cool(u64 page)
{
	u32 *heat = heat_of(page);

	if (heat)
		*heat = 0;
}

#endif /* PAGECACHE_HEAT_H */
