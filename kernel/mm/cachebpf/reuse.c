// SPDX-License-Identifier: GPL-2.0
/*
 * Telling a policy of uses, with as few calls and as little locking as it allows.
 *
 * Deferring: each CPU collects re-uses, and applies a batch under one lock, as in
 * BP-Wrapper (Ding, Jiang and Zhang, ICDE 2009). All are applied before an eviction.
 *
 * Thinning: a folio that has had HOT_USES re-uses in one epoch is hot, and few of its
 * further ones are told. An epoch is a part of a turnover, and a folio can seem that much
 * older than it is. Epochs wrap, so now and then one that was hot long ago counts as hot.
 * The portable engine's heat.h has the same rule.
 */
#include "internal.h"

/* A node's heat is an epoch, and below that its re-uses in that epoch. */
#define HEAT_USES		7
#define HOT_USES		4
#define EPOCHS_PER_TURNOVER	32
/* A prime, so that a pattern of reads hides no folio */
#define HOT_TOLD_ONE_IN		31

/* After policy_init */
void cachebpf_plan_reuses(struct cachebpf_domain *domain)
{
	for (u32 list = 0; list < CACHEBPF_NR_LISTS; list++) {
		if (cachebpf_watches(domain, CACHEBPF_OP_ACCESS, list))
			continue;
		if (domain->moves[list].to)
			domain->deferred |= BIT(list);
		else
			domain->counted |= BIT(list);
	}
	domain->hot = HOT_USES;
}

/* Needs the lock. */
void cachebpf_next_epoch(struct cachebpf_domain *domain)
{
	WRITE_ONCE(domain->hot, domain->hot + HEAT_USES + 1);
	domain->next_epoch = domain->misses + domain->registry.nr_pages / EPOCHS_PER_TURNOVER + 1;
}

/* Counts a re-use towards the folio's heat. */
enum cachebpf_heat cachebpf_warm(struct cachebpf_domain *domain, struct cachebpf_node *node)
{
	u8 heat = READ_ONCE(node->heat), hot = READ_ONCE(domain->hot);

	if (heat != hot) {
		WRITE_ONCE(node->heat, ((heat ^ hot) > HEAT_USES ? hot - HOT_USES : heat) + 1);
		return CACHEBPF_NOT_HOT;
	}
	if (this_cpu_dec_return(domain->cpus->hot_to_skip) >= 0)
		return CACHEBPF_HOT_UNTOLD;
	this_cpu_write(domain->cpus->hot_to_skip, HOT_TOLD_ONE_IN - 1);
	return CACHEBPF_HOT_TOLD;
}

/* Callbacks of their own would each have a budget of steps, and so they have here. */
static void apply_deferred(struct cachebpf_call *call, struct cachebpf_cpu *cpu)
{
	struct cachebpf_domain *domain = call->domain;
	u32 head, tail;

	cachebpf_lock(call);
	/* Pairs with the release in defer(). */
	head = smp_load_acquire(&cpu->head);
	for (tail = cpu->tail; tail != head && cachebpf_active(domain); tail++) {
		u64 handle = READ_ONCE(cpu->deferred[tail % CACHEBPF_DEFERRED]);
		struct cachebpf_node *node = cachebpf_resolve(&domain->registry, handle);

		if (!node)
			continue;
		if (cachebpf_watches(domain, CACHEBPF_OP_ACCESS, node->list)) {
			domain->ops->folio_accessed(cachebpf_set_subject(call, node, handle),
						    node->list, false);
			cachebpf_next_callback(call);
		} else if (domain->moves[node->list].to) {
			cachebpf_relink(domain, node, handle, domain->moves[node->list].to,
					domain->moves[node->list].tail);
		}
	}
	/* Pairs with the acquire in defer(), which then reuses the entries. */
	smp_store_release(&cpu->tail, tail);
}

static void catch_up_with(struct cachebpf_domain *domain, struct cachebpf_cpu *cpu)
{
	struct cachebpf_call *call = cachebpf_enter(domain, CACHEBPF_OP_ACCESS);

	if (!call)
		return;
	apply_deferred(call, cpu);
	cachebpf_exit(call);
}

/* Applies what all CPUs have deferred. One that races with this may be left for later. */
void cachebpf_catch_up(struct cachebpf_domain *domain)
{
	int cpu;

	for_each_cpu(cpu, domain->deferring) {
		cpumask_clear_cpu(cpu, domain->deferring);
		catch_up_with(domain, per_cpu_ptr(domain->cpus, cpu));
	}
}

static noinline void defer(struct cachebpf_domain *domain, u64 handle)
{
	struct cachebpf_cpu *cpu;
	u32 head;

	guard(irqsave)();
	cpu = this_cpu_ptr(domain->cpus);
	head = cpu->head;
	WRITE_ONCE(cpu->deferred[head++ % CACHEBPF_DEFERRED], handle);
	/* Both pair with apply_deferred(). */
	smp_store_release(&cpu->head, head);
	/* Leaves room for the next. */
	if (head - smp_load_acquire(&cpu->tail) >= CACHEBPF_DEFERRED)
		catch_up_with(domain, cpu);
	else if (!cpumask_test_cpu(smp_processor_id(), domain->deferring))
		cpumask_set_cpu(smp_processor_id(), domain->deferring);
}

static noinline void call_accessed(struct cachebpf_domain *domain, struct cachebpf_node *node,
				   u64 handle, bool first_use)
{
	struct cachebpf_call *call = cachebpf_enter(domain, CACHEBPF_OP_ACCESS);
	struct cachebpf_cpu *cpu;

	if (!call)
		return;
	/* So the policy sees the uses of one CPU in their order. */
	cpu = this_cpu_ptr(domain->cpus);
	if (cpu->head != READ_ONCE(cpu->tail))
		apply_deferred(call, cpu);
	call->subject_node = node;
	call->subject = handle;
	domain->ops->folio_accessed(handle, READ_ONCE(node->list), first_use);
	cachebpf_exit(call);
}

void cachebpf_tell_first_use(struct cachebpf_domain *domain, struct cachebpf_node *node, u64 handle)
{
	call_accessed(domain, node, handle, true);
}

/* For a folio on a list that is watched, or whose folios a use moves */
void cachebpf_tell_reuse(struct cachebpf_domain *domain, struct cachebpf_node *node, u64 handle)
{
	u32 list = READ_ONCE(node->list);

	if (domain->deferred >> list & 1)
		defer(domain, handle);
	else if (cachebpf_watches(domain, CACHEBPF_OP_ACCESS, list))
		call_accessed(domain, node, handle, false);
}

/* The same, unless the list is thinned and the folio is hot */
void cachebpf_thin_reuse(struct cachebpf_domain *domain, struct cachebpf_node *node, u64 handle)
{
	if (!(domain->thinned >> READ_ONCE(node->list) & 1) ||
	    cachebpf_warm(domain, node) != CACHEBPF_HOT_UNTOLD)
		cachebpf_tell_reuse(domain, node, handle);
}

void cachebpf_count_reuse(struct cachebpf_domain *domain, struct cachebpf_node *node, u64 state)
{
	struct cachebpf_call *call = cachebpf_enter(domain, CACHEBPF_OP_ACCESS);
	u64 counted;

	if (!call)
		return;
	counted = domain->ops->count_use(state);
	/* If the state has changed meanwhile, one use is lost. */
	if (counted != state)
		cmpxchg64(&node->state, state, counted);
	else
		WRITE_ONCE(domain->saturated, state);
	cachebpf_exit(call);
}
