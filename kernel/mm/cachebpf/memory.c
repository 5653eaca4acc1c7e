// SPDX-License-Identifier: GPL-2.0
/*
 * The memory of a domain's tables: single pages, within one budget for the host.
 */
#include <linux/sched/mm.h>
#include <linux/slab.h>

#include "internal.h"

/* What a domain gets however much the others have taken */
#define MIN_PAGES		(SZ_256K / PAGE_SIZE)
#define DEFAULT_BUDGET_SHARE	50

static atomic_long_t nr_allocated;
unsigned long cachebpf_budget;

unsigned long cachebpf_budget_pages(void)
{
	return READ_ONCE(cachebpf_budget) ?: totalram_pages() / DEFAULT_BUDGET_SHARE;
}

static void *alloc_zeroed(struct cachebpf_memory *memory, gfp_t gfp)
{
	bool over = atomic_long_inc_return(&nr_allocated) > cachebpf_budget_pages() &&
		    memory->nr_pages >= MIN_PAGES;
	void *page = over ? NULL : kzalloc(PAGE_SIZE, gfp);

	WRITE_ONCE(memory->over_budget, over);
	if (page)
		WRITE_ONCE(memory->nr_pages, memory->nr_pages + 1);
	else
		atomic_long_dec(&nr_allocated);
	return page;
}

int cachebpf_table_init(struct cachebpf_table *table, unsigned long max_pages)
{
	table->nr_dirs = max_pages / CACHEBPF_PAGES_PER_DIR + 1;
	table->dirs = kvcalloc(table->nr_dirs, sizeof(*table->dirs), GFP_KERNEL);
	return table->dirs ? 0 : -ENOMEM;
}

/* Returns a table's page, which is made if it is the next. Needs the domain's lock. */
void *cachebpf_table_extend(struct cachebpf_memory *memory, struct cachebpf_table *table,
			    u32 page, gfp_t gfp)
{
	u32 dir = page / CACHEBPF_PAGES_PER_DIR;
	void **slot;

	if (dir >= table->nr_dirs)
		return NULL;
	if (!table->dirs[dir])
		table->dirs[dir] = alloc_zeroed(memory, gfp);
	if (!table->dirs[dir])
		return NULL;
	slot = &table->dirs[dir][page % CACHEBPF_PAGES_PER_DIR];
	if (!*slot)
		*slot = alloc_zeroed(memory, gfp);
	return *slot;
}

void cachebpf_table_free(struct cachebpf_table *table)
{
	for (u32 dir = 0; table->dirs && dir < table->nr_dirs; dir++) {
		if (!table->dirs[dir])
			continue;
		for (u32 page = 0; page < CACHEBPF_PAGES_PER_DIR; page++)
			kfree(table->dirs[dir][page]);
		kfree(table->dirs[dir]);
		cond_resched();
	}
	kvfree(table->dirs);
}

/*
 * Charges the cgroup for the share of the tables that its cache uses now. Tables
 * never shrink, so a charge for all of them could drive a cgroup that has traded
 * its cache for anonymous memory into the OOM killer. Needs the domain's lock.
 */
void cachebpf_charge(struct cachebpf_domain *domain)
{
	struct cachebpf_registry *registry = &domain->registry;
	struct cachebpf_memory *memory = &registry->memory;
	unsigned long due = div_u64((u64)memory->nr_pages * registry->nr_folios,
				    registry->nr_nodes);
	/* It may not fail at the limit: the next reclaim makes the room. */
	gfp_t gfp = GFP_NOWAIT | __GFP_HIGH;

	memory->charged_folios = registry->nr_folios;
	if (!memory->objcg || due == memory->charged)
		return;
	if (due < memory->charged)
		obj_cgroup_uncharge(memory->objcg, (memory->charged - due) * PAGE_SIZE);
	else if (obj_cgroup_charge(memory->objcg, gfp, (due - memory->charged) * PAGE_SIZE))
		return;
	memory->charged = due;
}

int cachebpf_memory_init(struct cachebpf_domain *domain)
{
	struct mem_cgroup *caller = set_active_memcg(domain->memcg);

	domain->registry.memory.objcg = get_obj_cgroup_from_current();
	set_active_memcg(caller);
	domain->cpus = alloc_percpu(struct cachebpf_cpu);
	domain->uses_frames = !cachebpf_frames_get();
	if (!domain->cpus || !domain->uses_frames ||
	    !zalloc_cpumask_var(&domain->deferring, GFP_KERNEL))
		return -ENOMEM;
	return cachebpf_registry_init(&domain->registry) ?: cachebpf_history_init(domain);
}

/* Also after a cachebpf_memory_init() that failed */
void cachebpf_memory_free(struct cachebpf_domain *domain)
{
	struct cachebpf_memory *memory = &domain->registry.memory;

	cachebpf_table_free(&domain->registry.table);
	for (int i = 0; i < CACHEBPF_NR_HISTORIES; i++)
		cachebpf_table_free(&domain->histories[i].table);
	if (domain->uses_frames)
		cachebpf_frames_put();
	if (memory->charged)
		obj_cgroup_uncharge(memory->objcg, memory->charged * PAGE_SIZE);
	obj_cgroup_put(memory->objcg);
	atomic_long_sub(memory->nr_pages, &nr_allocated);
	memset(&domain->registry, 0, sizeof(domain->registry));
}
