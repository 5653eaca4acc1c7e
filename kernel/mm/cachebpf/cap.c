// SPDX-License-Identifier: GPL-2.0
/*
 * The cap on a domain's page cache. It is kept by ordinary reclaim, with swapping
 * off, so the policy chooses the victims just as it does at a memory limit.
 */
#include <linux/sizes.h>
#include <linux/swap.h>

#include "internal.h"

#define MIN_CAP		(SZ_1M / PAGE_SIZE)
#define MAX_BATCH	(SZ_16M / PAGE_SIZE)
/* The waits for pages that could not be reclaimed, and for a change of the limit */
#define RETRY_DELAY	(HZ / 4)
#define LIMIT_DELAY	HZ

static unsigned long cap_now(struct cachebpf_domain *domain)
{
	unsigned long limit = totalram_pages();

	if (!domain->cap.share)
		return domain->cap.pages;
	for (struct mem_cgroup *m = domain->memcg; m; m = parent_mem_cgroup(m))
		limit = min3(limit, READ_ONCE(m->memory.max), READ_ONCE(m->memory.high));
	return max(mult_frac(limit, domain->cap.share, CACHEBPF_WHOLE_SHARE), MIN_CAP);
}

/* Needs the lock. */
void cachebpf_set_cap(struct cachebpf_domain *domain, unsigned long pages, u32 share)
{
	domain->cap.share = min(share, CACHEBPF_WHOLE_SHARE);
	domain->cap.pages = max(pages, MIN_CAP);
	domain->cap.pages = cap_now(domain);
	/* The first folio starts the watch on the limit. */
	domain->cap.wake_at = 0;
}

static void reclaim_to(struct cachebpf_domain *domain, unsigned long target)
{
	while (cachebpf_active(domain)) {
		unsigned long cached = READ_ONCE(domain->registry.nr_pages);

		if (cached <= target ||
		    !try_to_free_mem_cgroup_pages(domain->memcg, min(cached - target, MAX_BATCH),
						  GFP_KERNEL, MEMCG_RECLAIM_PROACTIVE, NULL))
			return;
		cond_resched();
	}
}

void cachebpf_keep_cap(struct work_struct *work)
{
	struct cachebpf_domain *domain = container_of(work, typeof(*domain), cap.work.work);
	unsigned long cap = cap_now(domain), cached;
	unsigned long batch = clamp(cap / 32, SWAP_CLUSTER_MAX, MAX_BATCH);

	WRITE_ONCE(domain->cap.pages, cap);
	if (READ_ONCE(domain->registry.nr_pages) > cap)
		reclaim_to(domain, cap - min(batch, cap / 2));

	guard(spinlock_irqsave)(&domain->lock);
	if (!cachebpf_active(domain))
		return;
	/* What is dirty or locked must not make every insertion try again. */
	cached = domain->registry.nr_pages;
	domain->cap.wake_at = cached > cap ? cached + batch : cap;
	if (cached > cap || domain->cap.share)
		queue_delayed_work(system_highpri_wq, &domain->cap.work,
				   cached > cap ? RETRY_DELAY : LIMIT_DELAY);
}

/* The worker takes this CPU from the reader, which so cannot outrun it. Needs the lock. */
void cachebpf_exceed_cap(struct cachebpf_domain *domain)
{
	domain->cap.wake_at = ULONG_MAX;
	mod_delayed_work(system_highpri_wq, &domain->cap.work, 0);
}
