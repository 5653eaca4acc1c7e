// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/*
 * GET-SCAN: a policy that the application informs, by naming its scan threads.
 *
 * What scan threads bring in goes on one list, and all else on another. Each is
 * an approximate LFU, and the scan list is evicted first. A GET claims a folio
 * that a scan brought in; a scan adds nothing to the worth of a GET's folio.
 * A sketch keeps the counts of the GETs' evicted folios.
 */
#include <cachebpf.h>
#include <cachebpf/sketch.h>

CACHEBPF_ABOUT("Evicts what scan threads read before anything that other threads use.",
	       "Databases that serve point reads and run scans on threads of their own.",
	       "Threads that do both kinds of work. Scans slow down, since they get little cache.");

CACHEBPF_PARAM_THREADS("scan*", "The names of the scan threads, such as scan-*,export.");

/* A folio's state is its count of uses, with a fraction, and which list it is on. */
#define ONE_USE 256ULL
#define MAX_USES (16 * ONE_USE)
#define SCANNED (1ULL << 32)

/* The folios scored for each victim */
#define SAMPLE 8
/* The newest pages of scans stay, since their readers may still be in them. */
#define SCAN_RESERVE 64ULL

/* The sketch's counts halve after so many turnovers of the GETs' list. */
#define HALF_LIFE 6

static cachebpf_list gets, scans;
static u64 evicted; /* pages of the GETs, since the last halving */

static u64 first_get(cachebpf_folio folio)
{
	return (cachebpf_sketch_count(cachebpf_folio_key(folio)) + 1) * ONE_USE;
}

static int get_scan_init(void)
{
	gets = cachebpf_list_create();
	scans = cachebpf_list_create();
	return 0;
}

static void get_scan_added(cachebpf_folio folio)
{
	bool scanning = cachebpf_thread_matches();

	cachebpf_folio_set_state(folio, scanning ? SCANNED | ONE_USE : first_get(folio));
	cachebpf_list_add(scanning ? scans : gets, folio, CACHEBPF_TAIL);
}

static void get_scan_accessed(cachebpf_folio folio)
{
	u64 state = cachebpf_folio_state(folio);
	bool scanned = state & SCANNED;

	if (!scanned && state >= MAX_USES)
		return;
	if (scanned == cachebpf_thread_matches()) {
		if ((u32)state < MAX_USES)
			cachebpf_folio_set_state(folio, state + ONE_USE);
	} else if (scanned) {
		cachebpf_list_move(gets, folio, CACHEBPF_TAIL);
		cachebpf_folio_set_state(folio, first_get(folio));
	}
}

/* Each look takes 1/32 off the count, which halves it in about three turnovers of the list. */
CACHEBPF_SCORER(uses, folio)
{
	u64 state = cachebpf_folio_state(folio);

	cachebpf_folio_set_state(folio, state - ((u32)state + 31) / 32);
	return (u32)state;
}

static void get_scan_evict(u64 pages_wanted)
{
	u64 reserve = min(SCAN_RESERVE, cachebpf_list_pages(gets) / 16);
	u64 scan_pages = cachebpf_list_pages(scans);

	if (scan_pages > reserve + SAMPLE * CACHEBPF_MAX_RANKED)
		cachebpf_list_evict_lowest(scans, uses,
					   SAMPLE * min(pages_wanted, CACHEBPF_MAX_RANKED));
	else if (scan_pages > reserve)
		cachebpf_evict(cachebpf_list_head(scans));
	else
		cachebpf_list_evict_lowest(gets, uses,
					   SAMPLE * min(pages_wanted, CACHEBPF_MAX_RANKED));
}

static void get_scan_removed(cachebpf_folio folio)
{
	u64 state = cachebpf_folio_state(folio);

	if (state & SCANNED || !cachebpf_folio_proposed(folio))
		return;
	cachebpf_sketch_raise(cachebpf_folio_key(folio), (state + ONE_USE / 2) / ONE_USE);
	evicted += cachebpf_folio_pages(folio);
	if (evicted >= HALF_LIFE * cachebpf_capacity()) {
		evicted = 0;
		cachebpf_sketch_halve();
	}
}

CACHEBPF_POLICY(.policy_init = get_scan_init, .folio_added = get_scan_added,
		.folio_accessed = get_scan_accessed, .evict_folios = get_scan_evict,
		.folio_removed = get_scan_removed, .approximate = true);
