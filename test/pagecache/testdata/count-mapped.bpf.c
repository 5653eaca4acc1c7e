// SPDX-License-Identifier: GPL-2.0
#include <cachebpf.h>

CACHEBPF_ABOUT("Counts the pages that are mapped when it first sees them.", "Tests.", "Elsewhere.");

CACHEBPF_TABLE(counted, u64, 1);

static void add(cachebpf_folio folio)
{
	u64 *pages = counted_at(0);

	if (pages && cachebpf_folio_mapped(folio))
		*pages += cachebpf_folio_pages(folio);
}

CACHEBPF_POLICY(.folio_added = add);
