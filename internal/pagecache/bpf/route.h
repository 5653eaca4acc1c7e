/* SPDX-License-Identifier: GPL-2.0 */
/* From a folio's memory cgroup to its slot, in a time that their number does not change. */
#ifndef PAGECACHE_ROUTE_H
#define PAGECACHE_ROUTE_H

#include "controls.h"
#include "lru.h"

#define SLOT_BITS 13
#define ROUTES 4096

/* Recent answers, each in one word: the cgroup's serial number, the epoch and the slot */
u64 routes[ROUTES];

static long climb_step(u32 index, u64 *walk)
{
	struct cgroup_subsys_state *css = (void *)walk[0];
	struct cgroup *cgroup = PEEK(css->cgroup);
	struct kernfs_node *node = PEEK(cgroup->kn);
	u64 id = PEEK(node->id);
	u32 *slot = bpf_map_lookup_elem(&slots, &id);

	if (slot)
		walk[1] = *slot;
	walk[0] = (u64)PEEK(css->parent);
	return slot || !walk[0];
}

/* The slot of the nearest ancestor that has one */
__noinline u32 climb(u64 memcg)
{
	u64 walk[2] = { memcg, 0 };

	bpf_loop(MAX_CGROUP_DEPTH, climb_step, walk, 0);
	return walk[1];
}

static __always_inline u32 slot_of_memcg(u64 memcg, bool direct)
{
	u64 serial, tag, route;
	u32 slot;

	if (!memcg)
		return NO_SLOT;
	/* A struct mem_cgroup begins with its css. */
	serial = GET_AT(direct, struct cgroup_subsys_state, memcg, serial_nr);
	tag = serial << 32 | READ_ONCE(control.epoch) << SLOT_BITS;
	route = READ_ONCE(routes[serial % ROUTES]) ^ tag;
	if (route < 1 << SLOT_BITS)
		return route;
	slot = climb(as_number(memcg));
	WRITE_ONCE(routes[serial % ROUTES], tag | slot);
	return slot;
}

static __always_inline u32 slot_of(u64 memcg_data, bool direct)
{
	return slot_of_memcg(memcg_of(memcg_data, direct), direct);
}

static __always_inline u32 slot_of_task(struct task_struct *task)
{
	u64 *states = (void *)task->cgroups->subsys;

	return slot_of_memcg(
		PEEK(states[bpf_core_enum_value(enum cgroup_subsys_id, memory_cgrp_id)]), false);
}

#endif /* PAGECACHE_ROUTE_H */
