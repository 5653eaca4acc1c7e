// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/*
 * An admission filter. What matching threads read or write is served, and then
 * dropped by the SDK. Everything else is in LRU order, which they do not disturb.
 */
#include <cachebpf.h>

CACHEBPF_ABOUT("Serves what matching threads read and write, but does not keep it.",
	       "Backups, compactions and copies, which would flush pages that others need.",
	       "Any matching thread that reads data twice: it goes to the disk each time.");

CACHEBPF_PARAM_THREADS(
	"*", "The names of the threads whose pages are not kept, such as backup,compact-*.");

static cachebpf_list recency;

static int bypass_init(void)
{
	recency = cachebpf_list_create();
	return 0;
}

static bool bypass_admit(cachebpf_folio folio)
{
	return !cachebpf_thread_matches();
}

static void bypass_added(cachebpf_folio folio)
{
	cachebpf_list_add(recency, folio, CACHEBPF_TAIL);
}

static void bypass_accessed(cachebpf_folio folio)
{
	if (!cachebpf_thread_matches())
		cachebpf_list_move(recency, folio, CACHEBPF_TAIL);
}

static void bypass_evict(u64 pages_wanted)
{
	cachebpf_evict(cachebpf_list_head(recency));
}

CACHEBPF_POLICY(.policy_init = bypass_init, .admit_folio = bypass_admit,
		.folio_added = bypass_added, .folio_accessed = bypass_accessed,
		.evict_folios = bypass_evict);
