// SPDX-License-Identifier: GPL-2.0
/*
 * Moving cached folios into and out of a domain when policies come and go.
 */
#include <linux/mm.h>
#include <linux/mm_inline.h>
#include <linux/pagemap.h>
#include <linux/pagevec.h>
#include <linux/swap.h>

#include "internal.h"

#define DISOWN_BATCH	64

/* As far as the kernel's own policy has counted them. It does so under any policy. */
static int reuses_of(struct folio *folio)
{
#ifdef CONFIG_LRU_GEN
	if (lru_gen_enabled())
		return folio_lru_refs(folio);
#endif
	return folio_test_active(folio) ? 1 + folio_test_referenced(folio) : 0;
}

static void adopt_batch(struct cachebpf_domain *domain, struct folio_batch *batch)
{
	for (unsigned int i = 0; i < folio_batch_count(batch); i++) {
		struct folio *folio = batch->folios[i];

		/* Waiting could take as long as a stuck disk. The kernel's policy keeps the folio. */
		if (!folio_trylock(folio))
			continue;
		rcu_read_lock();
		if (folio->mapping && !folio_test_anon(folio) &&
		    cachebpf_domain_of(folio) == domain && cachebpf_adopt_folio(domain, folio))
			cachebpf_recall_reuses(domain, folio, reuses_of(folio));
		rcu_read_unlock();
		folio_unlock(folio);
	}
	folios_put(batch);
}

/*
 * Adopts the folios of an LRU list, coldest first. The lock has to be dropped
 * on the way, so the list is turned once round, which restores its order.
 */
static void adopt_list(struct cachebpf_domain *domain, struct lruvec *lruvec,
		       struct list_head *list)
{
	/* Bounds the walk if the first folio leaves the list meanwhile. */
	long remaining = page_counter_read(&lruvec_memcg(lruvec)->memory);
	struct folio *first = NULL;
	struct folio_batch batch;

	folio_batch_init(&batch);
	while (remaining > 0 && cachebpf_active(domain)) {
		spin_lock_irq(&lruvec->lru_lock);
		for (int i = 0; i < PAGEVEC_SIZE; i++, remaining--) {
			struct folio *folio = list_empty(list) ? first : lru_to_folio(list);

			if (folio == first) {
				remaining = 0;
				break;
			}
			first = first ?: folio;
			list_move(&folio->lru, list);
			if (folio_try_get(folio))
				folio_batch_add(&batch, folio);
		}
		spin_unlock_irq(&lruvec->lru_lock);
		adopt_batch(domain, &batch);
		cond_resched();
	}
}

static void adopt_lruvec(struct cachebpf_domain *domain, struct lruvec *lruvec)
{
#ifdef CONFIG_LRU_GEN
	unsigned long oldest = READ_ONCE(lruvec->lrugen.min_seq[LRU_GEN_FILE]);

	for (int age = 0; age < MAX_NR_GENS; age++) {
		int gen = lru_gen_from_seq(oldest + age);

		for (int zone = 0; zone < MAX_NR_ZONES; zone++)
			adopt_list(domain, lruvec, &lruvec->lrugen.folios[gen][LRU_GEN_FILE][zone]);
	}
#endif
	adopt_list(domain, lruvec, &lruvec->lists[LRU_INACTIVE_FILE]);
	adopt_list(domain, lruvec, &lruvec->lists[LRU_ACTIVE_FILE]);
}

/* Adds the folios that @domain's cgroups have cached already. It ends when the domain stops. */
void cachebpf_adopt(struct cachebpf_domain *domain)
{
	struct mem_cgroup *memcg = NULL;
	int nid;

	/* No folio may be in two domains. The attach starts this again once the other has let go. */
	if (rcu_access_pointer(domain->previous))
		return;
	lru_add_drain_all();
	while ((memcg = mem_cgroup_iter(domain->memcg, memcg, NULL))) {
		if (rcu_access_pointer(memcg->cachebpf) != domain)
			continue;
		for_each_node_state(nid, N_MEMORY)
			adopt_lruvec(domain, mem_cgroup_lruvec(memcg, NODE_DATA(nid)));
	}
}

/* Removes the folios of cgroups that have passed to another domain. */
void cachebpf_disown(struct cachebpf_domain *domain)
{
	bool done = false;

	for (u32 index = 1; !done; cond_resched()) {
		struct cachebpf_call *call = cachebpf_enter(domain, CACHEBPF_OP_EVICT);

		if (!call)
			return;
		rcu_read_lock();
		for (int i = 0; i < DISOWN_BATCH && index < domain->registry.nr_nodes; i++, index++) {
			struct cachebpf_node *node = cachebpf_node(&domain->registry, index);

			cachebpf_next_callback(call);
			if (node->folio && cachebpf_domain_of(node->folio) != domain)
				cachebpf_forget(call, node, index);
		}
		rcu_read_unlock();
		done = index >= domain->registry.nr_nodes;
		cachebpf_exit(call);
	}
}
