/* SPDX-License-Identifier: GPL-2.0 */
/* The programs with which the agent reads page tables, and reports the uses that those show. */
#ifndef PAGECACHE_HARVEST_H
#define PAGECACHE_HARVEST_H

#include "sighting.h"

#define STRETCH_PAGES 512
#define STRETCH_WORDS (STRETCH_PAGES / 64)
#define MAX_PARENTS 5

struct table_piece {
	u64 address;
	u64 mm, top; /* the process, and its top table */
	/* The entries that lead from the top table to the piece: where they are, and what they were */
	u64 parents[MAX_PARENTS], expected[MAX_PARENTS];
	u64 ignored; /* the bits that change in an entry that stays */
	u64 direct_map;
	u64 entries[STRETCH_PAGES];
};

static __always_inline bool top_is_live(struct table_piece *piece)
{
	struct mm_struct *mm = (void *)piece->mm;

	return mm && PEEK(mm->mm_users.counter) > 0 && (u64)PEEK(mm->pgd) == piece->top;
}

static __always_inline bool parent_changed(struct table_piece *piece, int depth)
{
	u64 *parent = (void *)piece->parents[depth];

	return parent && (PEEK(*parent) ^ piece->expected[depth]) & ~piece->ignored;
}

/* Gives the caller's own tables, and the start of x86's direct map if the kernel shows its symbols. */
SEC("syscall") int cachebpf_own_tables(struct table_piece *piece)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct mm_struct *mm = PEEK(task->mm);
	char name[] = "page_offset_base";
	u64 symbol = 0;

	piece->mm = (u64)mm;
	piece->top = (u64)PEEK(mm->pgd);
	if (!bpf_kallsyms_lookup_name(name, sizeof(name), 0, &symbol))
		piece->direct_map = PEEK(*(u64 *)symbol);
	return 0;
}

/*
 * Copies a part of a page table. Returns 1 unless the process led to it both before and after,
 * since a table that is freed meanwhile can hold anything.
 */
SEC("syscall") int cachebpf_table(struct table_piece *piece)
{
	u64 *table = (void *)piece->address, part[32];

	if (!top_is_live(piece))
		return 1;
#pragma unroll
	for (int depth = 0; depth < MAX_PARENTS; depth++)
		if (parent_changed(piece, depth))
			return 1;
	/* No helper may write to a program's context. */
#pragma unroll
	for (int at = 0; at < STRETCH_PAGES; at += sizeof(part) / sizeof(*part)) {
		if (bpf_probe_read_kernel(part, sizeof(part), table + at))
			return 1;
		__builtin_memcpy(&piece->entries[at], part, sizeof(part));
	}
	/* Upwards, so that each entry is vouched for by one that is read later. */
#pragma unroll
	for (int depth = MAX_PARENTS - 1; depth >= 0; depth--)
		if (parent_changed(piece, depth))
			return 1;
	return !top_is_live(piece);
}

/* An aligned stretch of a file, with a bit for each page */
struct stretch {
	u64 mapping, index;
	u64 young[STRETCH_WORDS]; /* their entries have the accessed bit */
	u64 known[STRETCH_WORDS]; /* they were mapped at the last look, so that bit is news */
	u64 clear[STRETCH_WORDS]; /* the result: the agent may clear their bits */
	u32 slot;
};

/* Small, since the verifier adds up the stacks of all the calls to report_sampled(). */
struct harvest {
	struct lookup lookup;
	u64 young, known, clear; /* of the word at hand */
	u32 index; /* its first page */
	u32 whole_words; /* a bit for each that lies in one folio, and may be cleared */
};

/* Advice for a part of a large folio would split it. */
static __always_inline bool partly_mapped(struct folio *folio)
{
	/* One mapping is of a huge page, or else so small a part that the folio is better split. */
	return bpf_core_field_exists(folio->_large_mapcount) && folio_test(folio, PG_head) &&
	       folio->_large_mapcount.counter > 0 &&
	       folio->_large_mapcount.counter < (1 << folio_order(folio)) - 1;
}

static long harvest_step(u32 bit, struct harvest *harvest)
{
	u64 page = harvest->index + bit, first, pages;
	struct folio_copy copy;
	struct folio *folio = (void *)&copy;

	if (!(harvest->young >> (bit % 64)) ||
	    harvest->whole_words >> (page / 64 % STRETCH_WORDS) & 1)
		return 1;
	if (!((harvest->young & ~harvest->clear) >> (bit % 64) & 1))
		return 0;
	copy = (struct folio_copy){};
	if (!find_folio(&harvest->lookup, page, &copy) || !is_own(&harvest->lookup, folio) ||
	    folio_shared(folio) || partly_mapped(folio))
		return 0;
	if (harvest->known >> (bit % 64) & 1)
		trace_mapped_use(&copy);

	first = folio->index;
	pages = 1ULL << folio_order(folio);
	if (pages < 64)
		harvest->clear |= ((1ULL << pages) - 1) << (first % 64);
	else
		harvest->whole_words |= ((1U << min(pages / 64, STRETCH_WORDS)) - 1)
					<< (first / 64 % STRETCH_WORDS);
	return 0;
}

SEC("syscall") int cachebpf_harvest(struct stretch *stretch)
{
	struct harvest harvest = { .lookup = { .mapping = stretch->mapping,
					       .slot = stretch->slot } };

#pragma unroll
	for (int word = 0; word < STRETCH_WORDS; word++) {
		harvest.index = stretch->index + word * 64;
		harvest.young = stretch->young[word];
		harvest.known = stretch->known[word];
		harvest.clear = 0;
		bpf_loop(64, harvest_step, &harvest, 0);
		stretch->clear[word] = harvest.clear;
	}
#pragma unroll
	for (int word = 0; word < STRETCH_WORDS; word++)
		stretch->clear[word] |= -(u64)(harvest.whole_words >> word & 1);
	return 0;
}

#endif /* PAGECACHE_HARVEST_H */
