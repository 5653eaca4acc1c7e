// SPDX-License-Identifier: GPL-2.0
/*
 * Folios that come, go, move and split: keep the registry true, and tell the policy.
 */
#include <linux/pagemap.h>

#include "internal.h"

static __always_inline void forget(struct cachebpf_call *call, struct cachebpf_node *node,
				   u32 index)
{
	struct cachebpf_domain *domain = call->domain;
	int flags;

	if (cachebpf_watches(domain, CACHEBPF_OP_REMOVE, node->list))
		domain->ops->folio_removed(cachebpf_set_subject(call, node, index), node->list);
	flags = atomic_read(&node->flags);
	if (flags & CACHEBPF_PROPOSED)
		domain->nr_proposed -= 1UL << node->order;
	if (flags & CACHEBPF_PROPOSED ? flags & CACHEBPF_PARKED : node->list)
		cachebpf_unlink(domain, index);
	cachebpf_erase(&domain->registry, node, index);
	cachebpf_follow_charge(domain);
}

/* Calls folio_removed and frees the node. */
void cachebpf_forget(struct cachebpf_call *call, struct cachebpf_node *node, u32 index)
{
	forget(call, node, index);
}

/* Does what cachebpf_queue_insertions() has asked for. Returns whether a callback is due. */
static bool enqueue(struct cachebpf_domain *domain, struct cachebpf_node *node, u32 index)
{
	WRITE_ONCE(node->state, (u64)domain->misses << domain->queue.time_shift | node->state);
	cachebpf_relink(domain, node, index, domain->queue.list, true);
	if (domain->misses < domain->queue.next_call)
		return false;
	domain->queue.next_call = domain->misses + domain->queue.period;
	return true;
}

/* Returns whether the folio has got a node. */
static __always_inline bool track(struct cachebpf_domain *domain, struct folio *folio,
				  enum cachebpf_add_cause cause)
{
	bool inserted = cause == CACHEBPF_ADD_INSERTED;
	struct cachebpf_node *node = NULL;
	struct cachebpf_call *call;
	u32 index, run, *frame;

	if (folio_test_swapbacked(folio) || mapping_unevictable(folio->mapping))
		return false;
	if (inserted)
		this_cpu_inc(domain->cpus->missed_folios);
	if (READ_ONCE(domain->rests)) {
		this_cpu_add(domain->cpus->misses, inserted ? folio_nr_pages(folio) : 0);
		return false;
	}
	call = cachebpf_enter(domain, CACHEBPF_OP_ADD);
	if (!call)
		return false;
	if (inserted)
		WRITE_ONCE(domain->misses, domain->misses + folio_nr_pages(folio));
	if (unlikely(domain->misses >= domain->next_epoch))
		cachebpf_next_epoch(domain);

	frame = cachebpf_make_frame(folio);
	if (!frame || cachebpf_node_in(&domain->registry, READ_ONCE(*frame), folio))
		goto out;
	node = cachebpf_insert(&domain->registry, folio, frame, &index);
	if (!node)
		goto out;
	cachebpf_follow_charge(domain);
	if (unlikely(domain->registry.nr_pages > domain->cap.wake_at))
		cachebpf_exceed_cap(domain);
	if (!inserted)
		atomic_or(CACHEBPF_USED, &node->flags);
	else if (atomic_read(&domain->nr_asking))
		WRITE_ONCE(node->state, CACHEBPF_STATE_ASKED);
	run = READ_ONCE(domain->sample);
	if (run && cachebpf_locked_in_sample(run, folio)) {
		atomic_or(CACHEBPF_SAMPLED, &node->flags);
		cachebpf_report(domain, folio,
				inserted ? CACHEBPF_SAMPLE_INSERTED : CACHEBPF_SAMPLE_CACHED);
	}
	if (cachebpf_watches(domain, CACHEBPF_OP_ADD, 0) &&
	    (!inserted || !domain->queue.list || enqueue(domain, node, index)))
		domain->ops->folio_added(cachebpf_set_subject(call, node, index), cause);
out:
	cachebpf_exit(call);
	return node;
}

/* The folio is locked and in the page cache, and @domain was its domain under this RCU section. */
bool cachebpf_adopt_folio(struct cachebpf_domain *domain, struct folio *folio)
{
	return track(domain, folio, CACHEBPF_ADD_ADOPTED);
}

/* A function of its own, so that a cgroup with no policy does not pay for its frame. */
static noinline void add_to(struct cachebpf_domain *domain, struct folio *folio)
{
	track(domain, folio, CACHEBPF_ADD_INSERTED);
}

void __cachebpf_folio_added(struct folio *folio)
{
	struct cachebpf_domain *domain;

	guard(rcu)();
	domain = cachebpf_domain_of(folio);
	if (domain)
		add_to(domain, folio);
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
		forget(call, node, index);
	cachebpf_exit(call);
}

/* Returns the folio's domain, once no other has a node that is about to go stale. */
static inline struct cachebpf_domain *sole_domain_of(struct folio *folio)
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
	u32 index;

	guard(rcu)();
	domain = sole_domain_of(folio);
	if (!cachebpf_active(domain))
		return;
	if (!READ_ONCE(domain->rests) || cachebpf_find(&domain->registry, folio, &index))
		remove_from(domain, folio);
	else if (current->reclaim_state)
		this_cpu_add(domain->cpus->fallback_evictions, folio_nr_pages(folio));
}

/* The policy notices nothing: the handle, the place and the state stay. */
void __cachebpf_folio_migrated(struct folio *old, struct folio *new)
{
	struct cachebpf_domain *domain;
	struct cachebpf_node *node;
	u32 index, *frame;

	guard(rcu)();
	domain = sole_domain_of(old);
	node = cachebpf_active(domain) ? cachebpf_find(&domain->registry, old, &index) : NULL;
	if (!node)
		return;
	frame = cachebpf_make_frame(new);
	if (!frame) {
		remove_from(domain, old);
		return;
	}
	guard(spinlock_irqsave)(&domain->lock);
	/* cachebpf_disown() does not lock the folio. */
	if (node->folio == old)
		cachebpf_bind(node, index, new, frame);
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
		/* Parts past the end of the file have left the page cache. */
		u32 *frame = part->mapping ? cachebpf_make_frame(part) : NULL;
		struct cachebpf_node *node;
		u32 index;

		node = frame ? cachebpf_insert(&domain->registry, part, frame, &index) : NULL;
		if (!node)
			break;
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
