// SPDX-License-Identifier: GPL-2.0
#include <cachebpf.h>

CACHEBPF_ABOUT("Uses a list that it has not made.", "Nothing.", "Everything.");
CACHEBPF_CANDIDATE();

static void reckless_evict(u64 pages_wanted)
{
	cachebpf_evict(cachebpf_list_head(20));
}

CACHEBPF_POLICY(.evict_folios = reckless_evict);
