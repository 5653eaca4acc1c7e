// SPDX-License-Identifier: GPL-2.0
/*
 * Eviction: the policy proposes, and each proposal is checked here.
 *
 * Reclaim scans its own lists as ever, but passes over the folios that a policy
 * tracks, and then asks the policy for as many pages. So the kernel still
 * balances cgroups, nodes, anonymous memory and slab; the policy only picks.
 */
#include <linux/backing-dev.h>
#include <linux/rmap.h>
#include <linux/swap.h>
#include <linux/writeback.h>

#include "../internal.h"
#include "internal.h"

/* Rounds in a row whose proposals all stay, before the kernel's policy takes over */
#define MAX_FRUITLESS_ROUNDS	16
/* Rounds that may go to parking proposals, in search of some on the NUMA node that is short */
#define MAX_PARKING_ROUNDS	256
#define WRITEBACK_WAIT		(HZ / 50)

bool __cachebpf_decides(struct lruvec *lruvec)
{
	struct mem_cgroup *memcg = lruvec_memcg(lruvec);
	struct cachebpf_domain *domain;

	guard(rcu)();
	domain = memcg ? rcu_dereference(memcg->cachebpf) : NULL;
	return cachebpf_active(domain) && !domain->passive;
}

bool cachebpf_tracks(struct folio *folio)
{
	struct cachebpf_domain *domain;
	u32 index;

	if (folio_test_swapbacked(folio) || !folio_evictable(folio))
		return false;
	guard(rcu)();
	domain = cachebpf_domain_of(folio);
	return cachebpf_active(domain) && cachebpf_find(&domain->registry, folio, &index);
}

/* Fills the round with what earlier ones have parked for @nid, or for any if that is none. */
static void take_parked(struct cachebpf_domain *domain, struct cachebpf_round *round, int nid)
{
	for (int i = 0; i < nr_node_ids && domain->nr_proposed; i++) {
		struct cachebpf_list *parked = &domain->parked[i];

		if (nid != NUMA_NO_NODE && nid != i)
			continue;
		while (parked->head && round->count < CACHEBPF_BATCH) {
			struct cachebpf_node *node = cachebpf_node(&domain->registry, parked->head);

			round->handles[round->count++] = cachebpf_handle(node, parked->head);
			cachebpf_unpark(domain, parked->head);
		}
	}
}

static void ask_policy(struct cachebpf_call *call, struct cachebpf_round *round, u32 nr_pages)
{
	u32 nr_held;

	call->round = round;
	nr_held = call->domain->ops->evict_folios(nr_pages, round->cause);
	call->round = NULL;
	/* Eviction may have changed what count_use does. */
	if (READ_ONCE(call->domain->saturated) != CACHEBPF_NO_STATE)
		WRITE_ONCE(call->domain->saturated, CACHEBPF_NO_STATE);
	round->mostly_held = nr_held > call->domain->registry.nr_pages / 4;
	if (round->cause == CACHEBPF_EVICT_RECLAIM)
		cachebpf_judge_round(call->domain, round, nr_held);
}

/* Gets proposals. Each of @folios is then one of them with a reference, or NULL. */
static void begin_round(struct cachebpf_domain *domain, struct cachebpf_round *round,
			struct folio **folios, unsigned long nr_pages)
{
	struct cachebpf_call *call;

	cachebpf_catch_up(domain);
	round->count = 0;
	call = cachebpf_enter(domain, CACHEBPF_OP_EVICT);
	if (!call)
		return;
	if (round->cause == CACHEBPF_EVICT_RECLAIM)
		take_parked(domain, round, round->nid);
	if (!round->count)
		ask_policy(call, round, min_t(unsigned long, nr_pages, CACHEBPF_BATCH));

	for (unsigned int i = 0; i < round->count; i++) {
		struct folio *folio = cachebpf_node(&domain->registry, round->handles[i])->folio;

		folios[i] = folio_try_get(folio) ? folio : NULL;
	}
	cachebpf_exit(call);

	/* A domain that stopped meanwhile has missed removals, so these could be any pages. */
	while (!cachebpf_active(domain) && round->count) {
		if (folios[--round->count])
			folio_put(folios[round->count]);
	}
}

/*
 * Returns the proposals that were not evicted to their lists. Those on another
 * NUMA node than the one that is short are parked instead, up to half of the
 * cache, so that each node evicts in the policy's order. Says whether any was.
 */
static bool end_round(struct cachebpf_domain *domain, struct cachebpf_round *round)
{
	bool parked = false;

	guard(spinlock_irqsave)(&domain->lock);
	if (!cachebpf_active(domain))
		return false;
	for (unsigned int i = 0; i < round->count; i++) {
		struct cachebpf_node *node = cachebpf_resolve(&domain->registry, round->handles[i]);

		if (!node || !cachebpf_node_has(node, CACHEBPF_PROPOSED))
			continue;
		if (round->nid != NUMA_NO_NODE && round->nid != folio_nid(node->folio) &&
		    !cachebpf_node_has(node, CACHEBPF_RESCUED) &&
		    domain->nr_proposed <= domain->registry.nr_pages / 2) {
			cachebpf_park(domain, round->handles[i], folio_nid(node->folio));
			parked = true;
		} else {
			cachebpf_take_back(domain, round->handles[i]);
		}
	}
	return parked;
}

/* By the settings: the effective values are stale until reclaim has come to the cgroup. */
static bool may_be_protected(struct mem_cgroup *memcg, struct mem_cgroup *target)
{
	for (; memcg && memcg != target; memcg = parent_mem_cgroup(memcg)) {
		if (READ_ONCE(memcg->memory.min) || READ_ONCE(memcg->memory.low))
			return true;
	}
	return false;
}

/* Whether evicting the folio would help, and is allowed by memory.min and memory.low */
static bool relieves(struct cachebpf_reclaim *reclaim, struct folio *folio)
{
	struct mem_cgroup *memcg = folio_memcg(folio);

	if (!reclaim->target && (folio_pgdat(folio) != lruvec_pgdat(reclaim->lruvec) ||
				 folio_zonenum(folio) > reclaim->reclaim_idx))
		return false;
	if (memcg == lruvec_memcg(reclaim->lruvec))
		return true;
	if (reclaim->target && !mem_cgroup_is_descendant(memcg, reclaim->target))
		return false;
	return !may_be_protected(memcg, reclaim->target);
}

/*
 * Whether the folio is in use after all. Running code gets a second chance from any policy.
 * Without @asks_young, as under a rule that drops what has been used, only code stays.
 */
static bool in_use(struct cachebpf_domain *domain, u64 handle, struct folio *folio, bool asks_young)
{
	unsigned long vm_flags = 0;
	struct cachebpf_node *node;

	/* This reports young entries to cachebpf_folio_young(). */
	if (asks_young && folio_mapped(folio) &&
	    folio_referenced(folio, 0, CACHEBPF_EVERY_VMA, &vm_flags) < 0)
		return true;
	if (vm_flags & VM_LOCKED)
		return true;

	guard(rcu)();
	node = cachebpf_active(domain) ? cachebpf_resolve(&domain->registry, handle) : NULL;
	if (!node || READ_ONCE(node->folio) != folio)
		return true;
	if (!asks_young)
		return cachebpf_node_has(node, CACHEBPF_CODE);
	if (cachebpf_node_has(node, CACHEBPF_SWEPT))
		cachebpf_folio_young(folio, 0);
	if (cachebpf_node_has(node, CACHEBPF_CODE)) {
		atomic_andnot(CACHEBPF_CODE, &node->flags);
		return true;
	}
	return cachebpf_node_has(node, CACHEBPF_RESCUED);
}

/* @reclaim is NULL if no memory is short. */
static bool isolate(struct cachebpf_reclaim *reclaim, struct cachebpf_domain *domain, u64 handle,
		    struct folio *folio, bool asks_young)
{
	if (!folio_test_lru(folio) || folio_test_anon(folio) || folio_test_swapbacked(folio) ||
	    folio_test_unevictable(folio) || folio_test_locked(folio) ||
	    folio_test_dirty(folio) || folio_test_writeback(folio))
		return false;
	if (reclaim && (!relieves(reclaim, folio) || (!reclaim->may_unmap && folio_mapped(folio))))
		return false;
	if (!folio_isolate_lru(folio))
		return false;
	if (in_use(domain, handle, folio, asks_young)) {
		folio_putback_lru(folio);
		return false;
	}
	folio_clear_active(folio);
	return true;
}

static unsigned long shrink_by_node(struct cachebpf_reclaim *reclaim, struct list_head *isolated)
{
	unsigned long nr_reclaimed = 0;

	while (!list_empty(isolated)) {
		struct pglist_data *pgdat = folio_pgdat(lru_to_folio(isolated));
		struct folio *folio, *next;
		LIST_HEAD(local);

		list_for_each_entry_safe(folio, next, isolated, lru) {
			if (folio_pgdat(folio) == pgdat)
				list_move_tail(&folio->lru, &local);
		}
		nr_reclaimed += reclaim->shrink(&local, pgdat, reclaim->sc);
	}
	return nr_reclaimed;
}

/* Dirty victims wake no flusher: a policy could have a log written again and again. */
static unsigned long reclaim_round(struct cachebpf_reclaim *reclaim, struct cachebpf_domain *domain,
				   struct cachebpf_round *round, struct folio **folios)
{
	LIST_HEAD(isolated);

	round->nr_unwritten = 0;
	for (unsigned int i = 0; i < round->count; i++) {
		struct folio *folio = folios[i];

		if (!folio)
			continue;
		if (isolate(reclaim, domain, round->handles[i], folio, true))
			list_add(&folio->lru, &isolated);
		else if (folio_test_dirty(folio) || folio_test_writeback(folio))
			round->nr_unwritten++;
		folio_put(folio);
	}
	return shrink_by_node(reclaim, &isolated);
}

/*
 * Writes that the policy has not admitted fill the cgroup. Its own tasks wait
 * for the disk, since the fallback would evict what the policy is there to keep.
 */
static void wait_for_writeback(struct cachebpf_reclaim *reclaim, struct cachebpf_round *round)
{
	if (!round->mostly_held || round->nr_unwritten < round->count || !reclaim->target ||
	    fatal_signal_pending(current))
		return;
	wakeup_flusher_threads(WB_REASON_VMSCAN);
	__set_current_state(TASK_KILLABLE);
	io_schedule_timeout(WRITEBACK_WAIT);
}

/**
 * cachebpf_reclaim - evict the folios that a policy proposes
 * @reclaim: where memory is short, and how to evict
 * @nr_pages: how much to evict
 *
 * Return: the pages evicted. The caller makes up any shortfall.
 */
unsigned long cachebpf_reclaim(struct cachebpf_reclaim *reclaim, unsigned long nr_pages)
{
	struct cachebpf_domain *domain = cachebpf_get_effective(lruvec_memcg(reclaim->lruvec));
	struct cachebpf_round round = {
		.cause = CACHEBPF_EVICT_RECLAIM,
		.nid = reclaim->target ? NUMA_NO_NODE : lruvec_pgdat(reclaim->lruvec)->node_id,
	};
	unsigned int fruitless = 0, parking = 0;
	struct folio *folios[CACHEBPF_BATCH];
	unsigned long nr_reclaimed = 0;

	if (!domain)
		return 0;
	lru_add_drain();
	while (nr_reclaimed < nr_pages && fruitless < MAX_FRUITLESS_ROUNDS) {
		unsigned long nr;

		/* A small request would not get past a few busy folios. */
		begin_round(domain, &round, folios,
			    fruitless || parking ? CACHEBPF_BATCH : nr_pages - nr_reclaimed);
		if (!round.count)
			break;
		nr = reclaim_round(reclaim, domain, &round, folios);
		nr_reclaimed += nr;
		if (end_round(domain, &round) && parking < MAX_PARKING_ROUNDS)
			parking++;
		else
			fruitless = nr ? 0 : fruitless + 1;
		wait_for_writeback(reclaim, &round);
		cond_resched();
	}
	cachebpf_sweep(domain, nr_reclaimed);
	cachebpf_put(domain);
	return nr_reclaimed;
}

static bool drop(struct folio *folio)
{
	bool dropped = false;

	if (folio_trylock(folio)) {
		dropped = !folio_test_anon(folio) && !folio_test_swapbacked(folio) &&
			  mapping_evict_folio(folio->mapping, folio);
		folio_unlock(folio);
	}
	folio_put(folio);
	return dropped;
}

/* Drops a round's clean proposals: in a review, mapped ones too. Says whether any went. */
bool cachebpf_drop_round(struct cachebpf_domain *domain, struct cachebpf_round *round)
{
	struct folio *folios[CACHEBPF_BATCH];
	bool progress = false;
	LIST_HEAD(mapped);

	lru_add_drain();
	begin_round(domain, round, folios, CACHEBPF_BATCH);
	for (unsigned int i = 0; i < round->count; i++) {
		struct folio *folio = folios[i];

		if (folio && round->cause == CACHEBPF_EVICT_REVIEW && folio_mapped(folio)) {
			if (isolate(NULL, domain, round->handles[i], folio, round->review.ages))
				list_add(&folio->lru, &mapped);
			folio_put(folio);
		} else if (folio) {
			progress |= drop(folio);
		}
	}
	progress |= reclaim_pages(&mapped);
	end_round(domain, round);
	cond_resched();
	return progress;
}

/* Drops the folios that the policy does not want, with no shortage of memory. */
void cachebpf_trim(struct cachebpf_domain *domain)
{
	struct cachebpf_round round = { .cause = CACHEBPF_EVICT_TRIM, .nid = NUMA_NO_NODE };

	while (cachebpf_drop_round(domain, &round))
		;
}
