// SPDX-License-Identifier: GPL-2.0
/*
 * The registry of valid folios: nodes in pages of memory, which frames.c finds.
 * It allocates only single pages, and takes 32 bytes a folio.
 */
#include "internal.h"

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

/* For a registry that has none. Needs the lock. */
bool cachebpf_add_free_node(struct cachebpf_registry *registry)
{
	if (!add_node(registry, CACHEBPF_GFP))
		return false;
	registry->free = registry->nr_nodes - 1;
	return true;
}

int cachebpf_registry_init(struct cachebpf_registry *registry)
{
	unsigned long max_nodes = min_t(unsigned long, totalram_pages(), S32_MAX);

	if (cachebpf_table_init(&registry->table, max_nodes / CACHEBPF_NODES_PER_PAGE))
		return -ENOMEM;
	/* Node 0 tracks no folio. */
	return add_node(registry, GFP_KERNEL) ? 0 : -ENOMEM;
}
