// SPDX-License-Identifier: GPL-2.0
/*
 * Read-ahead: a policy may make a window smaller. It never makes one larger.
 * What a program asks for is read whole, and the policy is told that it was.
 */
#include <linux/pagemap.h>

#include "internal.h"

#define MAX_NEARBY	512UL

/* The cached pages in the window's aligned block, if the rest of the file would fit in memory */
static u32 count_nearby(struct cachebpf_domain *domain, struct address_space *mapping,
			pgoff_t index, unsigned long nr_pages)
{
	unsigned long size = DIV_ROUND_UP(i_size_read(mapping->host), PAGE_SIZE);
	unsigned long block = rounddown_pow_of_two(min(nr_pages, MAX_NEARBY));
	XA_STATE(xas, &mapping->i_pages, round_down(index, block));
	unsigned long nr_cached = 0;
	struct folio *folio;

	if (size > READ_ONCE(mapping->nrpages) + cachebpf_room(domain) ||
	    size > READ_ONCE(domain->cap.pages))
		return 0;
	xas_for_each(&xas, folio, index | (block - 1)) {
		if (!xas_retry(&xas, folio) && !xa_is_value(folio))
			nr_cached += 1UL << xas_get_order(&xas);
	}
	return min(nr_cached, block) * nr_pages / block;
}

unsigned long __cachebpf_readahead(struct address_space *mapping, pgoff_t index,
				   unsigned long nr_pages, enum cachebpf_window kind)
{
	struct cachebpf_domain *domain;
	struct cachebpf_call *call;
	struct mem_cgroup *memcg;
	u32 nearby = 0, allowed;

	guard(rcu)();
	memcg = mem_cgroup_from_task(current);
	domain = memcg ? rcu_dereference(memcg->cachebpf) : NULL;
	if (!cachebpf_active(domain) || !domain->ops->readahead || nr_pages <= 1)
		return nr_pages;
	if (kind == CACHEBPF_WINDOW_FAULT)
		nearby = count_nearby(domain, mapping, index, nr_pages);

	call = cachebpf_enter(domain, CACHEBPF_OP_READAHEAD);
	if (!call)
		return nr_pages;
	allowed = domain->ops->readahead(cachebpf_file_key(mapping), index,
					 min_t(unsigned long, nr_pages, U32_MAX), kind, nearby);
	cachebpf_exit(call);
	return clamp_t(unsigned long, allowed, 1, nr_pages);
}

/* What other tasks of the domain insert meanwhile passes as asked for too. */
struct cachebpf_domain *__cachebpf_begin_asking(void)
{
	struct cachebpf_domain *domain;
	struct mem_cgroup *memcg;

	guard(rcu)();
	memcg = mem_cgroup_from_task(current);
	domain = memcg ? cachebpf_get_effective(memcg) : NULL;
	if (domain)
		atomic_inc(&domain->nr_asking);
	return domain;
}

void __cachebpf_end_asking(struct cachebpf_domain *domain)
{
	atomic_dec(&domain->nr_asking);
	cachebpf_put(domain);
}
