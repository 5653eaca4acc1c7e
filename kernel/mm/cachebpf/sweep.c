// SPDX-License-Identifier: GPL-2.0
/*
 * Sweeps of the sample's mapped folios. Reclaim looks only at the young bits of a
 * policy's victims, so the hits on all that the policy keeps would go unseen, and
 * the sample would make it seem that any other policy could do better.
 *
 * A sampled folio has to fare as the others do. Under MGLRU, each look at a young
 * entry reports the small folios around it too, so the policy hears of most hits
 * on those early. Otherwise it is not told until the folio is its victim.
 */
#include <linux/mm.h>
#include <linux/mm_inline.h>
#include <linux/rmap.h>
#include <linux/swap.h>

#include "../internal.h"
#include "internal.h"

#define SWEEPS_PER_TURNOVER	16
/* The nodes that are looked through with interrupts off */
#define SWEEP_BATCH		256

/* Returns the next sampled folio that is mapped, with a reference, or NULL after a batch. */
static struct folio *next_mapped(struct cachebpf_domain *domain, unsigned long *steps, u64 *handle)
{
	struct cachebpf_sweep *sweep = &domain->sweep;

	guard(spinlock_irqsave)(&domain->lock);
	if (!cachebpf_active(domain))
		*steps = 0;
	for (int i = 0; i < SWEEP_BATCH && *steps; i++) {
		struct cachebpf_node *node;

		--*steps;
		if (++sweep->hand >= domain->registry.nr_nodes) {
			sweep->hand = 0;
			WRITE_ONCE(sweep->laps_left, max(READ_ONCE(sweep->laps_left) - 1, 0));
			continue;
		}
		node = cachebpf_node(&domain->registry, sweep->hand);
		if (cachebpf_node_has(node, CACHEBPF_SAMPLED) && node->folio &&
		    folio_mapped(node->folio) && folio_try_get(node->folio)) {
			*handle = cachebpf_handle(node, sweep->hand);
			return node->folio;
		}
	}
	return NULL;
}

/*
 * folio_referenced() for a folio that reclaim has not isolated, as MGLRU's
 * look-around requires. Returns -1 if it is busy or locked in memory.
 * The caller must drain its CPU's batch, or the folio could not be evicted.
 */
int cachebpf_referenced(struct folio *folio, unsigned long *vm_flags)
{
	int nr_young;

	if (folio_test_unevictable(folio) || !folio_isolate_lru(folio))
		return -1;
	nr_young = folio_referenced(folio, 0, CACHEBPF_EVERY_VMA, vm_flags);
	folio_putback_lru(folio);
	return nr_young;
}

static void look_at(struct cachebpf_domain *domain, struct folio *folio, u64 handle)
{
	bool defers = !lru_gen_enabled() || folio_test_large(folio);
	struct cachebpf_node *node;
	unsigned long vm_flags;
	int nr_young;

	WRITE_ONCE(domain->sweep.folio, defers ? folio : NULL);
	nr_young = cachebpf_referenced(folio, &vm_flags);
	WRITE_ONCE(domain->sweep.folio, NULL);

	guard(rcu)();
	node = cachebpf_active(domain) ? cachebpf_resolve(&domain->registry, handle) : NULL;
	if (!node || nr_young <= 0)
		return;
	if (vm_flags & VM_EXEC)
		atomic_or(CACHEBPF_CODE, &node->flags);
	else
		cachebpf_keep_sweeping(domain);
	if (!defers)
		return;
	/* The first young bit is the fault's own. */
	if (atomic_fetch_andnot(CACHEBPF_FAULTED | CACHEBPF_FAULT_TIME | CACHEBPF_AGE,
				&node->flags) & CACHEBPF_FAULTED)
		return;
	atomic_or(CACHEBPF_SWEPT, &node->flags);
	cachebpf_report(domain, folio, CACHEBPF_SAMPLE_READ);
}

/* Evictions pay for the sweeps, so a cache that holds all its files has none. May sleep. */
void cachebpf_sweep(struct cachebpf_domain *domain, unsigned long nr_evicted)
{
	struct cachebpf_registry *registry = &domain->registry;
	unsigned long steps;
	u64 handle;

	if (!READ_ONCE(domain->sweep.laps_left) || !READ_ONCE(domain->sample) || domain->passive ||
	    test_and_set_bit_lock(0, &domain->sweep.busy))
		return;
	steps = min(SWEEPS_PER_TURNOVER * nr_evicted, READ_ONCE(registry->nr_pages));
	steps = DIV_ROUND_UP(steps * READ_ONCE(registry->nr_nodes),
			     READ_ONCE(registry->nr_pages) ?: 1);
	/* After the cache has shrunk, most nodes are free. */
	steps = min(steps, 2 * SWEEPS_PER_TURNOVER * nr_evicted);
	while (steps) {
		struct folio *folio = next_mapped(domain, &steps, &handle);

		if (!folio)
			continue;
		look_at(domain, folio, handle);
		folio_put(folio);
	}
	lru_add_drain();
	clear_bit_unlock(0, &domain->sweep.busy);
}
