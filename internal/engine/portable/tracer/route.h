/* SPDX-License-Identifier: GPL-2.0 */
/* From a folio's memory cgroup to its attachment, in a time that their number does not change. */
#ifndef CACHEBPF_TRACER_ROUTE_H
#define CACHEBPF_TRACER_ROUTE_H

#include "kernel.h"

/* Slot 0 is no attachment. */
#define SLOTS 4096
#define ROUTES 4096
#define MAX_CGROUP_DEPTH 64

/* From a cgroup's id to the slot of the policy attached to it */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, SLOTS);
	__type(key, u64);
	__type(value, u32);
} slots SEC(".maps");

/* The agent raises this whenever `slots` changes, which outdates all routes. */
u32 epoch SEC(".data.epoch");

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

	__bpf_loop(MAX_CGROUP_DEPTH, climb_step, walk, 0);
	return walk[1] % SLOTS;
}

/* Linux has this from 6.2 on. */
extern void *bpf_rdonly_cast(const void *object, u32 type) __attribute__((weak, section(".ksyms")));

/* Every read on the host comes by here, and a cast costs far less than a helper's copy. */
static __always_inline u64 serial_of(u64 memcg, bool in_probe)
{
	/* A struct mem_cgroup begins with its css. */
	struct cgroup_subsys_state *css = (void *)memcg;

	if (!in_probe || !bpf_rdonly_cast)
		return PEEK(css->serial_nr);
	css = bpf_rdonly_cast(css, kernel_type_id(struct cgroup_subsys_state));
	return css->serial_nr;
}

static __always_inline u32 slot_of(u64 memcg, bool in_probe)
{
	u64 serial, tag, route;
	u32 slot;

	if (!memcg || memcg & MEMCG_DATA_FLAGS)
		return 0;
	serial = serial_of(memcg, in_probe);
	tag = serial << 32 | READ_ONCE(epoch) * SLOTS;
	route = READ_ONCE(routes[serial % ROUTES]);
	if ((route ^ tag) < SLOTS)
		return route % SLOTS;
	slot = climb(memcg);
	WRITE_ONCE(routes[serial % ROUTES], tag | slot);
	return slot;
}

#endif /* CACHEBPF_TRACER_ROUTE_H */
