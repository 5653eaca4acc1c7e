// SPDX-License-Identifier: GPL-2.0
/*
 * The hit path: what counts as a use. It takes no lock, and writes only to the
 * folio's own node, the thread's slot and this CPU's counter. reuse.c tells the policy.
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
	int flags = atomic_fetch_andnot(CACHEBPF_FAULTED | CACHEBPF_FAULT_TIME, &node->flags);
	u8 age = fault_clock(domain) - FIELD_GET(CACHEBPF_FAULT_TIME, flags);

	if (kind != ACCESS_YOUNG)
		return folio_mapped(folio);
	return age <= (recent >> FAULT_TIME_SHIFT) + 1;
}

static void rescue_parked(struct cachebpf_domain *domain, struct cachebpf_node *node, u64 handle)
{
	guard(spinlock_irqsave)(&domain->lock);
	if (cachebpf_node_is(node, handle) && cachebpf_node_has(node, CACHEBPF_PARKED))
		cachebpf_take_back(domain, handle);
}

/* Updates the flags for any access but a plain re-use. Returns whether it is a use at all. */
static noinline bool mark_used(struct cachebpf_domain *domain, struct cachebpf_node *node,
			       u64 handle, struct folio *folio, enum access_kind kind,
			       bool executes)
{
	int stale = CACHEBPF_AGE | CACHEBPF_SWEPT | (kind == ACCESS_FAULT ? CACHEBPF_FAULT_TIME : 0);
	int flags = atomic_read(&node->flags), set = CACHEBPF_USED;

	if (flags & stale)
		flags = atomic_fetch_andnot(stale, &node->flags) & ~stale;
	if (executes)
		set |= CACHEBPF_CODE;
	if (kind == ACCESS_FAULT) {
		set |= CACHEBPF_FAULTED | FIELD_PREP(CACHEBPF_FAULT_TIME, fault_clock(domain));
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
static __always_inline bool repeats(struct cachebpf_domain *domain, u64 handle)
{
	u64 *last = &domain->last_used[(u32)current->pid % CACHEBPF_USER_SLOTS].handle;

	if (READ_ONCE(*last) == handle)
		return true;
	WRITE_ONCE(*last, handle);
	return false;
}

static __always_inline void count_hit(struct cachebpf_domain *domain, struct cachebpf_node *node)
{
	this_cpu_add(domain->cpus->hits, 1UL << READ_ONCE(node->order));
}

static __always_inline void tell(struct cachebpf_domain *domain, struct cachebpf_node *node,
				 u64 handle, bool may_thin)
{
	u64 state = READ_ONCE(node->state);

	if (domain->counted >> READ_ONCE(node->list) & 1) {
		if (state != READ_ONCE(domain->saturated) && domain->ops->count_use)
			cachebpf_count_reuse(domain, node, state);
	} else if (may_thin) {
		cachebpf_thin_reuse(domain, node, handle);
	} else {
		cachebpf_tell_reuse(domain, node, handle);
	}
}

static __always_inline void reuse(struct cachebpf_domain *domain, struct cachebpf_node *node,
				  u64 handle, bool may_thin)
{
	count_hit(domain, node);
	tell(domain, node, handle, may_thin);
}

/* Tells the policy of re-uses from before its time. The folio is locked, and the caller has RCU. */
void cachebpf_recall_reuses(struct cachebpf_domain *domain, struct folio *folio, int count)
{
	u32 index;
	struct cachebpf_node *node = cachebpf_find(&domain->registry, folio, &index);

	while (node && count--)
		tell(domain, node, cachebpf_handle(node, index), false);
}

/* The sample is thinned with the policy, so that its miniatures see what they would in force. */
static noinline void reread_sampled(struct cachebpf_domain *domain, struct folio *folio,
				    struct cachebpf_node *node, u64 handle)
{
	enum cachebpf_heat heat = CACHEBPF_NOT_HOT;

	if (repeats(domain, handle))
		return;
	if (domain->thinned >> READ_ONCE(node->list) & 1)
		heat = cachebpf_warm(domain, node);
	if (heat == CACHEBPF_HOT_UNTOLD) {
		count_hit(domain, node);
		return;
	}
	cachebpf_report(domain, folio,
			heat == CACHEBPF_NOT_HOT ? CACHEBPF_SAMPLE_READ : CACHEBPF_SAMPLE_HOT_READ);
	reuse(domain, node, handle, false);
}

static __always_inline void first_use(struct cachebpf_domain *domain, struct cachebpf_node *node,
				      u64 handle)
{
	if (cachebpf_watches(domain, CACHEBPF_OP_ACCESS, READ_ONCE(node->list)))
		cachebpf_tell_first_use(domain, node, handle);
}

static noinline void access_node(struct cachebpf_domain *domain, struct folio *folio,
				 struct cachebpf_node *node, u64 handle, enum access_kind kind,
				 bool executes)
{
	int flags = atomic_read(&node->flags);

	if (!mark_used(domain, node, handle, folio, kind, executes) || repeats(domain, handle))
		return;
	if (flags & CACHEBPF_SAMPLED)
		cachebpf_report(domain, folio,
				kind == ACCESS_WRITE ? CACHEBPF_SAMPLE_WRITTEN : CACHEBPF_SAMPLE_READ);
	if (flags & CACHEBPF_USED)
		reuse(domain, node, handle, true);
	else
		first_use(domain, node, handle);
}

/* A plain read is the first case, and calls nothing unless the policy has to hear of it. */
static __always_inline void access(struct cachebpf_domain *domain, struct folio *folio,
				   enum access_kind kind, bool executes)
{
	struct cachebpf_node *node;
	u64 handle;
	u32 index;
	int flags;

	if (!cachebpf_active(domain))
		return;
	node = cachebpf_find(&domain->registry, folio, &index);
	if (!node) {
		/* Only the kernel's own mark tells that it was used before, so this can miss a hit. */
		if (READ_ONCE(domain->rests) && folio_test_referenced(folio) &&
		    !folio_test_swapbacked(folio) && !repeats(domain, (unsigned long)folio))
			this_cpu_add(domain->cpus->hits, folio_nr_pages(folio));
		return;
	}
	handle = cachebpf_handle(node, index);
	flags = atomic_read(&node->flags);
	if (kind == ACCESS_DIRECT && likely(flags == CACHEBPF_USED)) {
		if (!repeats(domain, handle))
			reuse(domain, node, handle, true);
	} else if (kind == ACCESS_DIRECT && !flags) {
		atomic_or(CACHEBPF_USED, &node->flags);
		if (!repeats(domain, handle))
			first_use(domain, node, handle);
	} else if (kind == ACCESS_DIRECT && flags == (CACHEBPF_USED | CACHEBPF_SAMPLED)) {
		reread_sampled(domain, folio, node, handle);
	} else {
		access_node(domain, folio, node, handle, kind, executes);
	}
}

void __cachebpf_folio_accessed(struct folio *folio)
{
	guard(rcu)();
	access(cachebpf_domain_of(folio), folio, ACCESS_DIRECT, false);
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
