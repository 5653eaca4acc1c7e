// SPDX-License-Identifier: GPL-2.0
/*
 * The sample: a few of a domain's pages, all of whose events go to a tracepoint,
 * so that user space can tell how other policies would do.
 *
 * Files are cut into aligned runs of domain->sample pages, and a hash picks one
 * page of each run. A folio that has such a page carries a flag, so hits on all
 * others cost nothing more.
 *
 * Where only the sample needs the folios to be tracked, the domain rests once that has ended.
 */
#include <linux/uaccess.h>

#include "internal.h"

#define CREATE_TRACE_POINTS
#include <trace/events/cachebpf.h>

#define RESAMPLE_BATCH	256

static u64 key_of(unsigned long ino, dev_t dev, u32 generation)
{
	return ino * GOLDEN_RATIO_64 ^ ((u64)dev << 32 | generation);
}

/* Identifies a file, also after it has left the cache. */
u64 cachebpf_file_key(struct address_space *mapping)
{
	struct super_block *sb;
	struct inode *inode;
	unsigned long ino;
	u32 generation;
	dev_t dev;

	/* A few file systems move folios between mappings behind the page cache's back. */
	if (get_kernel_nofault(inode, &mapping->host) ||
	    get_kernel_nofault(ino, &inode->i_ino) ||
	    get_kernel_nofault(generation, &inode->i_generation) ||
	    get_kernel_nofault(sb, &inode->i_sb) || get_kernel_nofault(dev, &sb->s_dev))
		return 0;
	return key_of(ino, dev, generation);
}

static bool picks(u32 run, u64 file, struct folio *folio)
{
	u64 hash = (file + (folio->index >> __ffs(run))) * GOLDEN_RATIO_64;
	u32 picked = hash_64(hash ^ hash >> 32, 32);

	return !(((picked ^ folio->index) & (run - 1)) >> folio_order(folio));
}

bool cachebpf_in_sample(struct cachebpf_domain *domain, struct folio *folio)
{
	u32 run = READ_ONCE(domain->sample);

	return run && picks(run, cachebpf_file_of(folio), folio);
}

/* Far quicker, for a folio that is locked in the page cache. @run is not 0. */
bool cachebpf_locked_in_sample(u32 run, struct folio *folio)
{
	struct inode *inode = folio->mapping->host;
	struct super_block *sb = inode ? inode->i_sb : NULL;

	return picks(run, sb ? key_of(inode->i_ino, sb->s_dev, inode->i_generation) : 0, folio);
}

void cachebpf_report(struct cachebpf_domain *domain, struct folio *folio,
		     enum cachebpf_sample_event event)
{
	if (trace_cachebpf_sample_enabled())
		trace_cachebpf_sample(domain->cgroup_id, cachebpf_file_of(folio), folio->index,
				      folio_order(folio), event);
}

static void resample_node(struct cachebpf_domain *domain, struct cachebpf_node *node)
{
	if (!cachebpf_in_sample(domain, node->folio)) {
		atomic_andnot(CACHEBPF_SAMPLED, &node->flags);
		return;
	}
	atomic_or(CACHEBPF_SAMPLED, &node->flags);
	cachebpf_report(domain, node->folio, CACHEBPF_SAMPLE_CACHED);
}

static bool needs_folios(struct cachebpf_domain *domain)
{
	return !domain->passive || cachebpf_watches(domain, CACHEBPF_OP_ADD, 0) ||
	       domain->cap.share || READ_ONCE(domain->cap.pages) != ULONG_MAX;
}

/* Samples one page in @run, a power of two, or none for 0. Reports those that are cached. */
int cachebpf_resample(struct cachebpf_domain *domain, u32 run)
{
	struct cachebpf_registry *registry = &domain->registry;
	bool rested = READ_ONCE(domain->rests);

	WRITE_ONCE(domain->sample, run);
	WRITE_ONCE(domain->rests, !run && !needs_folios(domain));
	if (rested && run)
		cachebpf_start_adoption(domain);
	for (u32 index = 1; !fatal_signal_pending(current); cond_resched()) {
		guard(spinlock_irqsave)(&domain->lock);
		if (!cachebpf_active(domain) || index >= registry->nr_nodes)
			return 0;
		for (int i = 0; i < RESAMPLE_BATCH && index < registry->nr_nodes; i++, index++) {
			struct cachebpf_node *node = cachebpf_node(registry, index);

			if (node->folio)
				resample_node(domain, node);
		}
	}
	return -EINTR;
}
