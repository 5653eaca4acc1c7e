// SPDX-License-Identifier: GPL-2.0
#include <cachebpf.h>

CACHEBPF_ABOUT("Reads two pages for each fault.", "Tests.", "All else.");

static u32 narrow_readahead(u64 file, u64 index, u32 pages)
{
	return 2;
}

CACHEBPF_POLICY(.readahead = narrow_readahead);
