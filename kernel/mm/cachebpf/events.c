// SPDX-License-Identifier: GPL-2.0
/*
 * Folios that come, go, move and split: keep the registry true, and tell the policy.
 */
#include <linux/pagemap.h>

#include "internal.h"

/* Calls folio_removed and frees the node. */
void cachebpf_forget(struct cachebpf_call *call, struct cachebpf_node *node, u32 index)
{
	struct cachebpf_domain *domain = call->domain;

	if (cachebpf_watches(domain, CACHEBPF_OP_REMOVE, node->list))
		domain->ops->folio_removed(cachebpf_set_subject(call, node, index), node->list);
	if (cachebpf_node_has(node, CACHEBPF_PROPOSED))
		domain->nr_proposed -= 1UL << node->order;
	cachebpf_unlink(domain, index);
	cachebpf_erase(&domain->registry, index);
	cachebpf_follow_charge(domain);
}

/* The folio is locked and in the page cache, and @domain was its domain under this RCU section. */
void cachebpf_track(struct cachebpf_domain *domain, struct folio *folio,
		    enum cachebpf_add_cause cause)
{
	struct cachebpf_call *call;
	struct cachebpf_node *node;
	u32 index;

	if (folio_test_swapbacked(folio) || mapping_unevictable(folio->mapping))
		return;
	call = cachebpf_enter(domain, CACHEBPF_OP_ADD);
	if (!call)
		return;
	if (cause == CACHEBPF_ADD_INSERTED)
		WRITE_ONCE(domain->misses, domain->misses + folio_nr_pages(folio));

	if (cachebpf_find(&domain->registry, folio, &index))
		goto out;
	index = cachebpf_insert(&domain->registry, folio);
	if (!index)
		goto out;
	cachebpf_follow_charge(domain);
	if (unlikely(domain->registry.nr_pages > domain->cap.wake_at))
		cachebpf_exceed_cap(domain);
	node = cachebpf_node(&domain->registry, index);
	if (cause == CACHEBPF_ADD_ADOPTED)
		atomic_or(CACHEBPF_USED, &node->flags);
	if (cachebpf_in_sample(domain, folio)) {
		atomic_or(CACHEBPF_SAMPLED, &node->flags);
		cachebpf_report(domain, folio,
				cause == CACHEBPF_ADD_ADOPTED ? CACHEBPF_SAMPLE_CACHED :
								CACHEBPF_SAMPLE_INSERTED);
	}
	if (cachebpf_watches(domain, CACHEBPF_OP_ADD, 0))
		domain->ops->folio_added(cachebpf_set_subject(call, node, index), cause);
out:
	cachebpf_exit(call);
}

void __cachebpf_folio_added(struct folio *folio)
{
	struct cachebpf_domain *domain;

	guard(rcu)();
	domain = cachebpf_domain_of(folio);
	if (domain)
		cachebpf_track(domain, folio, CACHEBPF_ADD_INSERTED);
}

static void remove_from(struct cachebpf_domain *domain, struct folio *folio)
{
	struct cachebpf_call *call = cachebpf_enter(domain, CACHEBPF_OP_REMOVE);
	enum cachebpf_sample_event event = CACHEBPF_SAMPLE_EVICTED;
	struct cachebpf_node *node;
	u32 index;

	if (!call)
		return;
	node = cachebpf_find(&domain->registry, folio, &index);
	if (node && cachebpf_node_has(node, CACHEBPF_PROPOSED))
		domain->evictions += folio_nr_pages(folio);
	else if (current->reclaim_state)
		domain->fallback_evictions += folio_nr_pages(folio);
	else
		event = CACHEBPF_SAMPLE_DELETED;
	/* Just after a switch, a folio of the sample may still be waiting for its adoption. */
	if (node ? cachebpf_node_has(node, CACHEBPF_SAMPLED) : cachebpf_in_sample(domain, folio))
		cachebpf_report(domain, folio, event);
	if (node)
		cachebpf_forget(call, node, index);
	cachebpf_exit(call);
}

/* Returns the folio's domain, once no other has a node that is about to go stale. */
static struct cachebpf_domain *sole_domain_of(struct folio *folio)
{
	struct cachebpf_domain *domain = cachebpf_domain_of(folio), *previous;

	if (!domain || folio_test_swapbacked(folio))
		return NULL;
	previous = rcu_dereference(domain->previous);
	if (unlikely(previous))
		remove_from(previous, folio);
	return domain;
}

void __cachebpf_folio_removed(struct folio *folio)
{
	struct cachebpf_domain *domain;

	guard(rcu)();
	domain = sole_domain_of(folio);
	if (domain)
		remove_from(domain, folio);
}

/* The policy notices nothing: the handle, the place and the state stay. */
void __cachebpf_folio_migrated(struct folio *old, struct folio *new)
{
	struct cachebpf_domain *domain;
	u32 index;

	guard(rcu)();
	domain = sole_domain_of(old);
	if (!cachebpf_active(domain))
		return;
	guard(spinlock_irqsave)(&domain->lock);
	if (cachebpf_find(&domain->registry, old, &index))
		cachebpf_rekey(&domain->registry, index, new);
}

static void shrink_node_to(struct cachebpf_domain *domain, struct cachebpf_node *node, u8 order)
{
	unsigned long lost = (1UL << node->order) - (1UL << order);
	struct cachebpf_list *ring = cachebpf_ring_of(domain, node);

	if (cachebpf_node_has(node, CACHEBPF_PROPOSED))
		domain->nr_proposed -= lost;
	if (ring)
		ring->nr_pages -= lost;
	domain->registry.nr_pages -= lost;
	WRITE_ONCE(node->order, order);
}

/* The other parts follow the first on its list, with its state. */
void __cachebpf_folio_split(struct folio *folio, unsigned int old_order)
{
	long step = folio_nr_pages(folio);
	struct cachebpf_domain *domain;
	struct cachebpf_node *first;
	u32 last;

	guard(rcu)();
	domain = sole_domain_of(folio);
	if (!cachebpf_active(domain))
		return;
	guard(spinlock_irqsave)(&domain->lock);
	first = cachebpf_find(&domain->registry, folio, &last);
	if (!first)
		return;
	shrink_node_to(domain, first, folio_order(folio));
	if (!cachebpf_in_sample(domain, folio))
		atomic_andnot(CACHEBPF_SAMPLED, &first->flags);

	for (long i = step; i < 1L << old_order; i += step) {
		struct folio *part = page_folio(folio_page(folio, i));
		struct cachebpf_node *node;
		u32 index;

		/* Parts past the end of the file have left the page cache. */
		index = part->mapping ? cachebpf_insert(&domain->registry, part) : 0;
		if (!index)
			break;
		node = cachebpf_node(&domain->registry, index);
		WRITE_ONCE(node->state, READ_ONCE(first->state));
		WRITE_ONCE(node->list, first->list);
		atomic_or(atomic_read(&first->flags) & (CACHEBPF_USED | CACHEBPF_CODE),
			  &node->flags);
		if (cachebpf_in_sample(domain, part))
			atomic_or(CACHEBPF_SAMPLED, &node->flags);
		if (cachebpf_linked(first))
			cachebpf_link_after(domain, index, last);
		else
			cachebpf_link(domain, index, true);
		last = index;
	}
}
