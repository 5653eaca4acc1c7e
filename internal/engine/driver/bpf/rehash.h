/* SPDX-License-Identifier: GPL-2.0 */
/*
 * To give a policy a larger registry, the agent loads it again, with all of its
 * state and a copy of its nodes. Only the hash buckets have to be made anew.
 */
#ifndef DRIVER_REHASH_H
#define DRIVER_REHASH_H

#include "registry.h"

#define __CACHEBPF_REHASH_STEPS (1U << 14)

/* One pass over all nodes empties the buckets, and a second fills them. */
static long __cachebpf_rehash_step(u32 index, u32 *first)
{
	u32 step = *first + index, at = step % cachebpf_nodes_entries;
	struct __cachebpf_node *node = element_of(cachebpf_nodes, at), *bucket;

	if (!node || step / cachebpf_nodes_entries > 1)
		return 1;
	if (step == at) {
		node->bucket = 0;
		return 0;
	}
	if (at > __cachebpf_registry.nr_nodes)
		return 1;
	bucket = __cachebpf_bucket(node->mapping, node->index);
	if (bucket && node->flags & __CACHEBPF_NODE_LIVE) {
		node->chain = bucket->bucket;
		bucket->bucket = at;
	}
	return 0;
}

/* Does one of the parts, which count from 0. Returns whether there is another. */
static __always_inline bool __cachebpf_rehash(u32 part)
{
	u32 first = part * __CACHEBPF_REHASH_STEPS;

	bpf_loop(__CACHEBPF_REHASH_STEPS, __cachebpf_rehash_step, &first, 0);
	return first + __CACHEBPF_REHASH_STEPS <=
	       (u64)cachebpf_nodes_entries + __cachebpf_registry.nr_nodes;
}

#endif /* DRIVER_REHASH_H */
