/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A count-min sketch: small, ageing counts for many more folios than the cache
 * holds, for 24 bytes a page. A count can be too high, never too low. Keys come
 * from cachebpf_folio_key(), so a large folio counts once, by its first page.
 *
 * A key has one 4-bit counter in each row of one block, so a call touches one
 * cache line. Halving all counts only starts a new epoch: a row notes the epoch
 * of its last write, and is brought up to date when it is next read.
 */
#ifndef CACHEBPF_SKETCH_H
#define CACHEBPF_SKETCH_H

#include <cachebpf/history.h>

#define CACHEBPF_SKETCH_MAX 15

#define __CACHEBPF_SKETCH_ROWS 4
#define __CACHEBPF_SKETCH_COLUMNS 14
/* The epoch takes the byte above the counters. */
#define __CACHEBPF_SKETCH_EPOCH_SHIFT (4 * __CACHEBPF_SKETCH_COLUMNS)
#define __CACHEBPF_SKETCH_ONES 0x11111111111111ULL

struct __cachebpf_sketch_block {
	u64 rows[__CACHEBPF_SKETCH_ROWS];
};

CACHEBPF_TABLE(cachebpf_sketch, struct __cachebpf_sketch_block, 768);

u32 __cachebpf_sketch_epoch;

/* How often the counts have been halved */
static __always_inline u32 cachebpf_sketch_epoch(void)
{
	return __cachebpf_sketch_epoch;
}

static __always_inline void cachebpf_sketch_halve(void)
{
	__cachebpf_sketch_epoch++;
}

static __always_inline struct __cachebpf_sketch_block *__cachebpf_sketch_block(u64 key)
{
	return __cachebpf_history_slot(cachebpf_sketch, __CACHEBPF_HISTORY_COUNTS, key >> 32);
}

/* Where in a row the key's counter starts */
static __always_inline u32 __cachebpf_sketch_shift(u64 key, u32 row)
{
	return ((key >> 8 * row & 0xff) * __CACHEBPF_SKETCH_COLUMNS >> 8) * 4;
}

/* Applies the halvings that a row has missed. */
__noinline u64 __cachebpf_sketch_age(u64 row)
{
	u64 epoch = __cachebpf_sketch_epoch;
	u32 missed = min((epoch - (row >> __CACHEBPF_SKETCH_EPOCH_SHIFT)) & 0xff, 4ULL);

	row = row >> missed & (CACHEBPF_SKETCH_MAX >> missed) * __CACHEBPF_SKETCH_ONES;
	return row | epoch << __CACHEBPF_SKETCH_EPOCH_SHIFT;
}

__noinline u32 cachebpf_sketch_count(u64 key)
{
	struct __cachebpf_sketch_block *block = __cachebpf_sketch_block(key);
	u32 count = CACHEBPF_SKETCH_MAX;

	if (!block)
		return 0;
	for (u32 i = 0; i < __CACHEBPF_SKETCH_ROWS; i++) {
		u32 counter =
			__cachebpf_sketch_age(block->rows[i]) >> __cachebpf_sketch_shift(key, i);

		count = min(count, counter & CACHEBPF_SKETCH_MAX);
	}
	return count;
}

/* Makes the key's count at least `count`, or CACHEBPF_SKETCH_MAX. */
__noinline int cachebpf_sketch_raise(u64 key, u32 count)
{
	struct __cachebpf_sketch_block *block = __cachebpf_sketch_block(key);

	if (!block)
		return 0;
	count = min(count, (u32)CACHEBPF_SKETCH_MAX);
	for (u32 i = 0; i < __CACHEBPF_SKETCH_ROWS; i++) {
		u64 row = __cachebpf_sketch_age(block->rows[i]);
		u32 shift = __cachebpf_sketch_shift(key, i);
		u64 counter = row >> shift & CACHEBPF_SKETCH_MAX;

		if (counter < count)
			block->rows[i] = row + ((count - counter) << shift);
	}
	return 0;
}

static __always_inline void cachebpf_sketch_increment(u64 key)
{
	u32 count = cachebpf_sketch_count(key);

	if (count < CACHEBPF_SKETCH_MAX)
		cachebpf_sketch_raise(key, count + 1);
}

#endif /* CACHEBPF_SKETCH_H */
