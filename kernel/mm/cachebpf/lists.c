// SPDX-License-Identifier: GPL-2.0
/*
 * Eviction lists: rings of nodes. A node is in the ring of node->list unless it
 * is proposed; then it is in none, or parked in that of a NUMA node. All of this
 * needs the domain's lock.
 */
#include "internal.h"

struct cachebpf_list *cachebpf_ring_of(struct cachebpf_domain *domain, struct cachebpf_node *node)
{
	int flags = atomic_read(&node->flags);

	if (unlikely(flags & CACHEBPF_PARKED))
		return &domain->parked[FIELD_GET(CACHEBPF_NID, flags)];
	return cachebpf_linked(node) ? &domain->lists[node->list] : NULL;
}

static __always_inline void ring_add(struct cachebpf_domain *domain, struct cachebpf_list *ring,
				     struct cachebpf_node *node, u32 index, bool tail)
{
	if (ring->head) {
		struct cachebpf_node *head = cachebpf_node(&domain->registry, ring->head);

		node->prev = head->prev;
		node->next = ring->head;
		cachebpf_node(&domain->registry, head->prev)->next = index;
		head->prev = index;
	} else {
		node->prev = index;
		node->next = index;
	}
	if (!tail || !ring->head)
		ring->head = index;
	ring->nr_pages += 1UL << node->order;
}

static __always_inline void ring_del(struct cachebpf_domain *domain, struct cachebpf_list *ring,
				     struct cachebpf_node *node, u32 index)
{
	if (ring->head == index)
		ring->head = node->next == index ? 0 : node->next;
	cachebpf_node(&domain->registry, node->prev)->next = node->next;
	cachebpf_node(&domain->registry, node->next)->prev = node->prev;
	ring->nr_pages -= 1UL << node->order;
}

/* Puts a node behind another of the same ring. */
void cachebpf_link_after(struct cachebpf_domain *domain, u32 index, u32 after)
{
	struct cachebpf_node *node = cachebpf_node(&domain->registry, index);
	struct cachebpf_node *prev = cachebpf_node(&domain->registry, after);

	node->prev = after;
	node->next = prev->next;
	cachebpf_node(&domain->registry, prev->next)->prev = index;
	prev->next = index;
	cachebpf_ring_of(domain, node)->nr_pages += 1UL << node->order;
}

void cachebpf_link(struct cachebpf_domain *domain, u32 index, bool tail)
{
	struct cachebpf_node *node = cachebpf_node(&domain->registry, index);
	struct cachebpf_list *ring = cachebpf_ring_of(domain, node);

	if (ring)
		ring_add(domain, ring, node, index, tail);
}

void cachebpf_unlink(struct cachebpf_domain *domain, u32 index)
{
	struct cachebpf_node *node = cachebpf_node(&domain->registry, index);
	struct cachebpf_list *ring = cachebpf_ring_of(domain, node);

	if (ring)
		ring_del(domain, ring, node, index);
}

/* Moves a node to one end of a list, or to none. A proposed one goes there if it stays. */
void cachebpf_relink(struct cachebpf_domain *domain, struct cachebpf_node *node, u32 index,
		     u32 list, bool tail)
{
	if (likely(!cachebpf_node_has(node, CACHEBPF_PROPOSED))) {
		if (node->list)
			ring_del(domain, &domain->lists[node->list], node, index);
		if (list)
			ring_add(domain, &domain->lists[list], node, index, tail);
	}
	WRITE_ONCE(node->list, list);
}

/* Has a proposed node wait for reclaim on NUMA node @nid. */
void cachebpf_park(struct cachebpf_domain *domain, u32 index, int nid)
{
	cachebpf_unpark(domain, index);
	atomic_or(CACHEBPF_PARKED | FIELD_PREP(CACHEBPF_NID, nid),
		  &cachebpf_node(&domain->registry, index)->flags);
	cachebpf_link(domain, index, true);
}

/* Leaves a proposed node in no ring. */
void cachebpf_unpark(struct cachebpf_domain *domain, u32 index)
{
	struct cachebpf_node *node = cachebpf_node(&domain->registry, index);

	if (!cachebpf_node_has(node, CACHEBPF_PARKED))
		return;
	cachebpf_unlink(domain, index);
	atomic_andnot(CACHEBPF_PARKED | CACHEBPF_NID, &node->flags);
}

/* Takes a node off its list for reclaim. */
void cachebpf_set_proposed(struct cachebpf_domain *domain, struct cachebpf_node *node, u32 index)
{
	if (node->list)
		ring_del(domain, &domain->lists[node->list], node, index);
	atomic_or(CACHEBPF_PROPOSED, &node->flags);
	domain->nr_proposed += 1UL << node->order;
}

/* Returns a proposed node to the tail of its list. */
void cachebpf_take_back(struct cachebpf_domain *domain, u32 index)
{
	struct cachebpf_node *node = cachebpf_node(&domain->registry, index);

	cachebpf_unpark(domain, index);
	domain->nr_proposed -= 1UL << node->order;
	atomic_andnot(CACHEBPF_PROPOSED | CACHEBPF_RESCUED, &node->flags);
	cachebpf_link(domain, index, true);
}
