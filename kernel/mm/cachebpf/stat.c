// SPDX-License-Identifier: GPL-2.0
/*
 * memory.cachebpf.stat: the state and counters of the policy attached to a
 * cgroup. It is empty where there is none.
 *
 * memory.cachebpf.sample: one page in so many is traced; see sample.c. It outlasts a switch.
 *
 * memory.cachebpf.review: a write of 0 runs a review, and of 1 one that ages; see review.c.
 *
 * memory.cachebpf.budget, in the root: the bytes that all policies' tables may take.
 */
#include <linux/cgroup.h>
#include <linux/seq_file.h>

#include "internal.h"

static const char *const state_names[] = {
	[CACHEBPF_ACTIVE] = "active",
	[CACHEBPF_DETACHED] = "detached",
	[CACHEBPF_REPLACED] = "replaced",
	[CACHEBPF_GONE] = "gone",
	[CACHEBPF_EJECTED_BARREN] = "ejected_barren",
	[CACHEBPF_EJECTED_INVALID] = "ejected_invalid",
	[CACHEBPF_EJECTED_SLOW] = "ejected_slow",
};

/* A domain with many free nodes has not needed the pages that it was refused. */
static bool over_budget(struct cachebpf_registry *registry)
{
	return READ_ONCE(registry->memory.over_budget) &&
	       READ_ONCE(registry->nr_folios) > READ_ONCE(registry->nr_nodes) / 2;
}

static int stat_show(struct seq_file *file, void *unused)
{
	struct cachebpf_domain *domain = cachebpf_get_attached(mem_cgroup_from_seq(file));
	unsigned long hits = 0, misses = 0, missed_folios = 0, fallback_evictions = 0;
	int cpu;

	if (!domain)
		return 0;
	for_each_possible_cpu(cpu) {
		struct cachebpf_cpu *counts = per_cpu_ptr(domain->cpus, cpu);

		hits += READ_ONCE(counts->hits);
		misses += READ_ONCE(counts->misses);
		missed_folios += READ_ONCE(counts->missed_folios);
		fallback_evictions += READ_ONCE(counts->fallback_evictions);
	}

	seq_printf(file, "policy %s\n", domain->name);
	seq_printf(file, "state %s\n", state_names[READ_ONCE(domain->state)]);
	seq_printf(file, "hits %lu\n", hits);
	seq_printf(file, "misses %lu\n", misses + READ_ONCE(domain->misses));
	seq_printf(file, "missed_folios %lu\n", missed_folios);
	seq_printf(file, "evictions %lu\n", READ_ONCE(domain->evictions));
	seq_printf(file, "fallback_evictions %lu\n",
		   fallback_evictions + READ_ONCE(domain->fallback_evictions));
	seq_printf(file, "tracked_pages %lu\n", READ_ONCE(domain->registry.nr_pages));
	seq_printf(file, "invalid_calls %lu\n", READ_ONCE(domain->invalid_calls));
	seq_printf(file, "memory_bytes %lu\n",
		   sizeof(*domain) + num_possible_cpus() * sizeof(struct cachebpf_cpu) +
		   READ_ONCE(domain->registry.memory.nr_pages) * PAGE_SIZE);
	seq_printf(file, "over_budget %d\n", over_budget(&domain->registry));
	seq_printf(file, "adopting %d\n", !!work_busy(&domain->adopt_work));
	cachebpf_put(domain);
	return 0;
}

static u64 sample_read(struct cgroup_subsys_state *css, struct cftype *cft)
{
	struct cachebpf_domain *domain = cachebpf_get_attached(mem_cgroup_from_css(css));
	u32 run;

	if (!domain)
		return 0;
	run = READ_ONCE(domain->sample);
	cachebpf_put(domain);
	return run;
}

static int sample_write(struct cgroup_subsys_state *css, struct cftype *cft, u64 run)
{
	struct cachebpf_domain *domain;
	int err;

	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	if (run > U32_MAX || (run && !is_power_of_2(run)))
		return -EINVAL;
	domain = cachebpf_get_attached(mem_cgroup_from_css(css));
	if (!domain)
		return -ENOENT;
	err = cachebpf_resample(domain, run);
	cachebpf_put(domain);
	return err;
}

static int review_write(struct cgroup_subsys_state *css, struct cftype *cft, u64 ages)
{
	struct cachebpf_domain *domain;
	int err;

	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	if (ages > 1)
		return -EINVAL;
	domain = cachebpf_get_attached(mem_cgroup_from_css(css));
	if (!domain)
		return -ENOENT;
	err = cachebpf_review(domain, ages);
	cachebpf_put(domain);
	return err;
}

static u64 budget_read(struct cgroup_subsys_state *css, struct cftype *cft)
{
	return (u64)cachebpf_budget_pages() * PAGE_SIZE;
}

static int budget_write(struct cgroup_subsys_state *css, struct cftype *cft, u64 bytes)
{
	WRITE_ONCE(cachebpf_budget, min_t(u64, bytes >> PAGE_SHIFT, PAGE_COUNTER_MAX));
	return 0;
}

static struct cftype cachebpf_files[] = {
	{ .name = "cachebpf.stat", .seq_show = stat_show },
	{
		.name = "cachebpf.sample",
		.flags = CFTYPE_NOT_ON_ROOT,
		.read_u64 = sample_read,
		.write_u64 = sample_write,
	},
	{ .name = "cachebpf.review", .flags = CFTYPE_NOT_ON_ROOT, .write_u64 = review_write },
	{
		.name = "cachebpf.budget",
		.flags = CFTYPE_ONLY_ON_ROOT,
		.read_u64 = budget_read,
		.write_u64 = budget_write,
	},
	{}
};

int __init cachebpf_register_stat(void)
{
	return cgroup_add_dfl_cftypes(&memory_cgrp_subsys, cachebpf_files);
}
