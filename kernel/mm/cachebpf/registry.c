// SPDX-License-Identifier: GPL-2.0
/*
 * The registry of valid folios: nodes in pages of memory, and a hash table
 * from folio to node whose buckets live in the same nodes.
 *
 * It grows by linear hashing, one bucket with each node. So it never stops to
 * rehash, allocates only single pages, and takes 40 bytes a folio.
 */
#include "internal.h"

static void hash_node(struct cachebpf_registry *registry, u32 index)
{
	struct cachebpf_node *node = cachebpf_node(registry, index);
	u32 *bucket = cachebpf_bucket(registry, node->folio, registry->nr_nodes);

	WRITE_ONCE(node->chain, *bucket);
	/* A look-up that finds the index also finds the node filled in. */
	smp_store_release(bucket, index);
}

static void unhash_node(struct cachebpf_registry *registry, u32 index)
{
	struct cachebpf_node *node = cachebpf_node(registry, index);
	u32 *link = cachebpf_bucket(registry, node->folio, registry->nr_nodes);

	while (*link != index)
		link = &cachebpf_node(registry, *link)->chain;
	WRITE_ONCE(*link, node->chain);
}

static bool add_node(struct cachebpf_registry *registry, gfp_t gfp)
{
	u32 index = registry->nr_nodes;

	if (!cachebpf_table_extend(&registry->memory, &registry->table,
				   index / CACHEBPF_NODES_PER_PAGE, gfp))
		return false;
	/* Whoever sees the new count also sees the node's page. */
	smp_store_release(&registry->nr_nodes, index + 1);
	return true;
}

/* Adds a free node, and gives its bucket a share of an older bucket's chain. */
static bool grow(struct cachebpf_registry *registry)
{
	u32 index = registry->nr_nodes, next, *older;

	if (!add_node(registry, CACHEBPF_GFP))
		return false;
	registry->free = index;

	older = &cachebpf_node(registry, index - rounddown_pow_of_two(index))->bucket;
	next = *older;
	WRITE_ONCE(*older, 0);
	while (next) {
		index = next;
		next = cachebpf_node(registry, index)->chain;
		hash_node(registry, index);
	}
	return true;
}

int cachebpf_registry_init(struct cachebpf_registry *registry)
{
	unsigned long max_nodes = min_t(unsigned long, totalram_pages(), S32_MAX);

	if (cachebpf_table_init(&registry->table, max_nodes / CACHEBPF_NODES_PER_PAGE))
		return -ENOMEM;
	/* Node 0 tracks no folio, but has the first bucket. */
	return add_node(registry, GFP_KERNEL) ? 0 : -ENOMEM;
}

/* Returns 0 when memory is short. The folio then stays with the kernel's policy. */
u32 cachebpf_insert(struct cachebpf_registry *registry, struct folio *folio)
{
	struct cachebpf_node *node;
	u32 index;

	if (!registry->free && !grow(registry))
		return 0;
	index = registry->free;
	node = cachebpf_node(registry, index);
	registry->free = node->next;

	WRITE_ONCE(node->state, 0);
	WRITE_ONCE(node->list, 0);
	WRITE_ONCE(node->order, folio_order(folio));
	atomic_set(&node->flags, 0);
	WRITE_ONCE(node->folio, folio);
	hash_node(registry, index);
	registry->nr_folios++;
	registry->nr_pages += 1UL << node->order;
	return index;
}

void cachebpf_rekey(struct cachebpf_registry *registry, u32 index, struct folio *folio)
{
	unhash_node(registry, index);
	WRITE_ONCE(cachebpf_node(registry, index)->folio, folio);
	hash_node(registry, index);
}

void cachebpf_erase(struct cachebpf_registry *registry, u32 index)
{
	struct cachebpf_node *node = cachebpf_node(registry, index);

	unhash_node(registry, index);
	registry->nr_folios--;
	registry->nr_pages -= 1UL << node->order;
	WRITE_ONCE(node->folio, NULL);
	WRITE_ONCE(node->generation, node->generation + 1);
	node->next = registry->free;
	registry->free = index;
}
