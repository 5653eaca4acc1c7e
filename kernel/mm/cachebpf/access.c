// SPDX-License-Identifier: GPL-2.0
/*
 * The hit path. Unless the policy moves the folio, it takes no lock, and writes
 * only to the folio's own node, the thread's slot and this CPU's counter.
 */
#include "internal.h"

/* Fault times count inserted pages, in units of this many. */
#define FAULT_TIME_SHIFT	8
#define MAX_RECENT_FAULT	8192UL

enum access_kind {
	ACCESS_DIRECT,	/* a read; also the young bit of an entry being unmapped */
	ACCESS_WRITE,
	ACCESS_FAULT,
	ACCESS_YOUNG,
};

static u8 fault_clock(struct cachebpf_domain *domain)
{
	return READ_ONCE(domain->misses) >> FAULT_TIME_SHIFT;
}

/*
 * A fault counts as an access and leaves a young entry, which is seen again at
 * the unmap or by the next scan. That is no second access, unless the folio
 * has been mapped for so long that there may well have been one.
 */
static bool echoes_fault(struct cachebpf_domain *domain, struct cachebpf_node *node,
			 struct folio *folio, enum access_kind kind)
{
	unsigned long recent = min(READ_ONCE(domain->registry.nr_pages) / 8, MAX_RECENT_FAULT);
	u8 age = fault_clock(domain) - READ_ONCE(node->fault_time);

	atomic_andnot(CACHEBPF_FAULTED, &node->flags);
	if (kind != ACCESS_YOUNG)
		return folio_mapped(folio);
	return age <= (recent >> FAULT_TIME_SHIFT) + 1;
}

static void rescue_parked(struct cachebpf_domain *domain, struct cachebpf_node *node, u64 handle)
{
	guard(spinlock_irqsave)(&domain->lock);
	if (cachebpf_node_is(node, handle) && cachebpf_node_has(node, CACHEBPF_PARKED))
		cachebpf_set_proposed(domain, handle, false);
}

/* Updates the flags for any access but a plain re-use. Returns whether it is a use at all. */
static noinline bool mark_used(struct cachebpf_domain *domain, struct cachebpf_node *node,
			       u64 handle, struct folio *folio, enum access_kind kind,
			       bool executes)
{
	int flags = atomic_read(&node->flags), set = CACHEBPF_USED;

	if (flags & (CACHEBPF_AGE | CACHEBPF_SWEPT))
		atomic_andnot(CACHEBPF_AGE | CACHEBPF_SWEPT, &node->flags);
	if (executes)
		set |= CACHEBPF_CODE;
	if (kind == ACCESS_FAULT) {
		WRITE_ONCE(node->fault_time, fault_clock(domain));
		set |= CACHEBPF_FAULTED;
	} else if (flags & CACHEBPF_FAULTED && echoes_fault(domain, node, folio, kind)) {
		atomic_or(set, &node->flags);
		return false;
	}
	if (flags & CACHEBPF_PROPOSED)
		set |= CACHEBPF_RESCUED;
	if (~flags & set)
		atomic_or(set, &node->flags);
	if (flags & CACHEBPF_PARKED)
		rescue_parked(domain, node, handle);
	return true;
}

/* Several small reads or writes of one folio in a row are one use. */
static bool repeats(struct cachebpf_domain *domain, u64 handle)
{
	u64 *last = &domain->last_used[(u32)current->pid % CACHEBPF_USER_SLOTS].handle;

	if (READ_ONCE(*last) == handle)
		return true;
	WRITE_ONCE(*last, handle);
	return false;
}

static noinline void call_accessed(struct cachebpf_domain *domain, struct cachebpf_node *node,
				   u64 handle, bool first_use)
{
	struct cachebpf_call *call = cachebpf_enter(domain, CACHEBPF_OP_ACCESS);

	if (!call)
		return;
	call->subject_node = node;
	call->subject = handle;
	domain->ops->folio_accessed(handle, READ_ONCE(node->list), first_use);
	cachebpf_exit(call);
}

static noinline void call_count_use(struct cachebpf_domain *domain, struct cachebpf_node *node,
				    u64 state)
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

static noinline void move(struct cachebpf_domain *domain, struct cachebpf_node *node, u64 handle)
{
	guard(spinlock_irqsave)(&domain->lock);
	if (cachebpf_node_is(node, handle) && domain->moves[node->list].to)
		cachebpf_relink(domain, node, handle, domain->moves[node->list].to,
				domain->moves[node->list].tail);
}

static __always_inline void access(struct cachebpf_domain *domain, struct folio *folio,
				   enum access_kind kind, bool executes)
{
	struct cachebpf_node *node;
	u64 handle, state;
	u32 index, list;
	int flags;

	if (!cachebpf_active(domain) || folio_test_swapbacked(folio))
		return;
	node = cachebpf_find(&domain->registry, folio, &index);
	if (!node)
		return;
	handle = cachebpf_handle(node, index);
	flags = atomic_read(&node->flags);
	if (unlikely(kind != ACCESS_DIRECT || flags != CACHEBPF_USED) &&
	    !mark_used(domain, node, handle, folio, kind, executes))
		return;
	if (repeats(domain, handle))
		return;
	if (unlikely(flags & CACHEBPF_SAMPLED))
		cachebpf_report(domain, folio,
				kind == ACCESS_WRITE ? CACHEBPF_SAMPLE_WRITTEN : CACHEBPF_SAMPLE_READ);

	list = READ_ONCE(node->list);
	if (!(flags & CACHEBPF_USED)) {
		if (cachebpf_watches(domain, CACHEBPF_OP_ACCESS, list))
			call_accessed(domain, node, handle, true);
		return;
	}

	this_cpu_add(*domain->hits, 1UL << READ_ONCE(node->order));
	state = READ_ONCE(node->state);
	if (cachebpf_watches(domain, CACHEBPF_OP_ACCESS, list))
		call_accessed(domain, node, handle, false);
	else if (domain->moves[list].to)
		move(domain, node, handle);
	else if (state != READ_ONCE(domain->saturated) && domain->ops->count_use)
		call_count_use(domain, node, state);
}

/* A function of its own, so that a cgroup with no policy does not pay for its frame. */
static noinline void access_directly(struct cachebpf_domain *domain, struct folio *folio)
{
	access(domain, folio, ACCESS_DIRECT, false);
}

void __cachebpf_folio_accessed(struct folio *folio)
{
	struct cachebpf_domain *domain;

	guard(rcu)();
	domain = cachebpf_domain_of(folio);
	if (domain)
		access_directly(domain, folio);
}

void __cachebpf_folio_written(struct folio *folio)
{
	guard(rcu)();
	access(cachebpf_domain_of(folio), folio, ACCESS_WRITE, false);
}

/* Whether the thread is going through its mapping in order, and so is about to use @addr */
static bool lies_ahead(struct vm_fault *vmf, unsigned long addr)
{
	pte_t *table = vmf->pte - pte_index(addr), before;
	unsigned long faulted = pte_index(vmf->address);

	if (addr < vmf->address)
		return false;
	if (!faulted || vmf->address == vmf->vma->vm_start)
		return true;
	before = ptep_get(&table[faulted - 1]);
	return pte_present(before) && pte_young(before);
}

bool __cachebpf_folio_faulted(struct folio *folio, struct vm_fault *vmf, unsigned long addr,
			      bool prefault)
{
	unsigned long vm_flags = vmf->vma->vm_flags;
	struct cachebpf_domain *domain;

	guard(rcu)();
	domain = cachebpf_domain_of(folio);
	if (!cachebpf_active(domain) || folio_test_swapbacked(folio))
		return false;
	if (prefault && !(vm_flags & VM_EXEC) && !lies_ahead(vmf, addr))
		return !domain->passive;
	if (!(vm_flags & VM_EXEC))
		cachebpf_keep_sweeping(domain);
	access(domain, folio, ACCESS_FAULT, vm_flags & VM_EXEC);
	return false;
}

void __cachebpf_folio_young(struct folio *folio, unsigned long vm_flags)
{
	struct cachebpf_domain *domain;

	guard(rcu)();
	domain = cachebpf_domain_of(folio);
	if (domain && folio != READ_ONCE(domain->sweep.folio))
		access(domain, folio, ACCESS_YOUNG, vm_flags & VM_EXEC);
}
