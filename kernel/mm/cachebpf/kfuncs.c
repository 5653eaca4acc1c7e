// SPDX-License-Identifier: GPL-2.0
/*
 * What a policy may call. A policy holds no kernel pointer: folios and lists
 * are numbers, which mean something only in the calling policy's own domain.
 */
#include <linux/bpf.h>
#include <linux/btf.h>
#include <linux/btf_ids.h>
#include <linux/nospec.h>

#include "internal.h"

/* Bounds how long one callback can walk lists with interrupts off. */
#define MAX_STEPS	16384
#define MAX_LOOP_STEPS	(1U << 18)

/* NULL when a struct_ops program of another kind is calling */
static __always_inline struct cachebpf_call *current_call(void)
{
	struct cachebpf_call *call = raw_cpu_ptr(&cachebpf_call);

	return irqs_disabled() && call->domain ? call : NULL;
}

static __always_inline struct cachebpf_call *locked_call(void)
{
	struct cachebpf_call *call = current_call();

	if (call)
		cachebpf_lock(call);
	return call;
}

static __always_inline struct cachebpf_node *node_of(struct cachebpf_call *call, u64 handle)
{
	if (!call || !handle)
		return NULL;
	if (handle == call->subject)
		return cachebpf_node_is(call->subject_node, handle) ? call->subject_node : NULL;
	return cachebpf_resolve(&call->domain->registry, handle);
}

/* A tracked folio stays in the page cache for as long as the domain is locked. */
static struct folio *folio_of(u64 handle)
{
	struct cachebpf_node *node = node_of(locked_call(), handle);

	return node ? node->folio : NULL;
}

static bool list_exists(struct cachebpf_call *call, u32 list)
{
	return list && list <= call->domain->nr_lists;
}

static u64 step_to(struct cachebpf_call *call, u32 index)
{
	if (!index || ++call->steps > MAX_STEPS)
		return 0;
	return cachebpf_handle(cachebpf_node(&call->domain->registry, index), index);
}

static __always_inline int relist(u32 list, u64 handle, bool tail, bool must_exist)
{
	struct cachebpf_call *call = locked_call();
	struct cachebpf_node *node = node_of(call, handle);

	if (!call)
		return -EPERM;
	if (!node || (must_exist && !list_exists(call, list)))
		return cachebpf_invalid(call, handle);
	cachebpf_relink(call->domain, node, handle, list, tail);
	return 0;
}

__bpf_kfunc_start_defs();

__bpf_kfunc u32 cachebpf_folio_pages(u64 handle)
{
	struct cachebpf_node *node = node_of(current_call(), handle);

	return node ? 1U << READ_ONCE(node->order) : 0;
}

__bpf_kfunc u64 cachebpf_folio_file(u64 handle)
{
	struct folio *folio = folio_of(handle);

	return folio ? cachebpf_file_of(folio) : 0;
}

/* Only a number to the caller, which passes it on to a tracing program that names the file */
__bpf_kfunc u64 cachebpf_folio_mapping(u64 handle)
{
	struct folio *folio = folio_of(handle);

	return folio ? (unsigned long)folio->mapping : 0;
}

__bpf_kfunc u64 cachebpf_folio_index(u64 handle)
{
	struct folio *folio = folio_of(handle);

	return folio ? folio->index : 0;
}

__bpf_kfunc bool cachebpf_folio_mapped(u64 handle)
{
	struct folio *folio = folio_of(handle);

	return folio && folio_mapped(folio);
}

__bpf_kfunc bool cachebpf_folio_dirty(u64 handle)
{
	struct folio *folio = folio_of(handle);

	return folio && (folio_test_dirty(folio) || folio_test_writeback(folio));
}

__bpf_kfunc bool cachebpf_folio_proposed(u64 handle)
{
	struct cachebpf_node *node = node_of(current_call(), handle);

	return node && cachebpf_node_has(node, CACHEBPF_PROPOSED);
}

/* Whether three ageing reviews have come to the folio since its last use */
__bpf_kfunc bool cachebpf_folio_idle(u64 handle)
{
	struct cachebpf_node *node = node_of(current_call(), handle);

	return node && cachebpf_node_idle(node);
}

__bpf_kfunc u64 cachebpf_folio_state(u64 handle)
{
	struct cachebpf_node *node = node_of(current_call(), handle);

	return node ? READ_ONCE(node->state) : 0;
}

__bpf_kfunc int cachebpf_folio_set_state(u64 handle, u64 state)
{
	struct cachebpf_node *node = node_of(current_call(), handle);

	if (!node)
		return -EINVAL;
	WRITE_ONCE(node->state, state);
	return 0;
}

__bpf_kfunc u32 cachebpf_folio_list(u64 handle)
{
	struct cachebpf_node *node = node_of(locked_call(), handle);

	return node ? node->list : 0;
}

__bpf_kfunc u64 cachebpf_capacity(void)
{
	struct cachebpf_call *call = current_call();

	if (!call)
		return 0;
	return min(READ_ONCE(call->domain->registry.nr_pages) + cachebpf_room(call->domain),
		   READ_ONCE(call->domain->cap.pages));
}

__bpf_kfunc u32 cachebpf_list_create(void)
{
	struct cachebpf_call *call = locked_call();

	if (!call)
		return 0;
	if (call->domain->nr_lists < CACHEBPF_NR_LISTS - 1)
		return ++call->domain->nr_lists;
	cachebpf_invalid(call, 0);
	return 0;
}

__bpf_kfunc int cachebpf_list_move(u32 list, u64 handle, bool tail)
{
	return relist(list, handle, tail, true);
}

__bpf_kfunc int cachebpf_list_del(u64 handle)
{
	return relist(0, handle, false, false);
}

/* If the folio is on one of @lists, takes it off, clears its state and returns its pages. */
__bpf_kfunc u32 cachebpf_list_take(u32 lists, u64 handle)
{
	struct cachebpf_call *call = locked_call();
	struct cachebpf_node *node = node_of(call, handle);

	if (!node || !(lists >> node->list & 1))
		return 0;
	WRITE_ONCE(node->state, 0);
	cachebpf_relink(call->domain, node, handle, 0, false);
	return 1U << node->order;
}

__bpf_kfunc int cachebpf_list_rotate(u64 handle)
{
	struct cachebpf_call *call = locked_call();
	struct cachebpf_node *node = node_of(call, handle);

	if (!call)
		return -EPERM;
	if (!node || !cachebpf_linked(node))
		return cachebpf_invalid(call, handle);
	call->domain->lists[node->list].head = handle;
	return 0;
}

__bpf_kfunc u64 cachebpf_list_head(u32 list)
{
	struct cachebpf_call *call = locked_call();

	if (!call)
		return 0;
	if (list_exists(call, list))
		return step_to(call, call->domain->lists[list].head);
	cachebpf_invalid(call, 0);
	return 0;
}

__bpf_kfunc u64 cachebpf_list_next(u64 handle)
{
	struct cachebpf_call *call = locked_call();
	struct cachebpf_node *node = node_of(call, handle);

	if (!node || !cachebpf_linked(node) || node->next == call->domain->lists[node->list].head)
		return 0;
	return step_to(call, node->next);
}

__bpf_kfunc u64 cachebpf_list_pages(u32 list)
{
	struct cachebpf_call *call = locked_call();

	return call && list_exists(call, list) ? call->domain->lists[list].nr_pages : 0;
}

__bpf_kfunc u32 cachebpf_propose(u64 handle)
{
	struct cachebpf_call *call = locked_call();
	struct cachebpf_node *node = node_of(call, handle);

	if (!call)
		return 0;
	if (!node || !call->round || cachebpf_node_has(node, CACHEBPF_PROPOSED)) {
		cachebpf_invalid(call, 0);
		return 0;
	}
	if (call->round->count == CACHEBPF_BATCH)
		return 0;
	call->round->handles[call->round->count++] = handle;
	cachebpf_set_proposed(call->domain, node, handle);
	return 1U << node->order;
}

/* From policy_init: each callback is only for the folios on the lists whose bits are set. */
__bpf_kfunc int cachebpf_watch_lists(u32 added, u32 accessed, u32 removed)
{
	struct cachebpf_call *call = current_call();

	if (!call || call->op != CACHEBPF_OP_INIT)
		return -EPERM;
	call->domain->watched[CACHEBPF_OP_ADD] = added;
	call->domain->watched[CACHEBPF_OP_ACCESS] = accessed;
	call->domain->watched[CACHEBPF_OP_REMOVE] = removed;
	return 0;
}

/* From policy_init: a re-use of a folio on @list moves it to @to, with no callback. */
__bpf_kfunc int cachebpf_move_on_use(u32 list, u32 to, bool tail)
{
	struct cachebpf_call *call = current_call();

	if (!call || call->op != CACHEBPF_OP_INIT)
		return -EPERM;
	if (!list_exists(call, list) || !list_exists(call, to))
		return cachebpf_invalid(call, 0);
	call->domain->moves[list].to = to;
	call->domain->moves[list].tail = tail;
	return 0;
}

/*
 * From policy_init: of a hot folio on one of the lists in @thinned, most re-uses go untold.
 * For those in @deferred, folio_accessed may come later, and on another thread.
 */
__bpf_kfunc int cachebpf_relax_lists(u32 thinned, u32 deferred)
{
	struct cachebpf_call *call = current_call();

	if (!call || call->op != CACHEBPF_OP_INIT)
		return -EPERM;
	call->domain->thinned = thinned;
	call->domain->deferred = deferred;
	return 0;
}

/*
 * From policy_init: an inserted folio goes to the tail of @list. Its state is the count of
 * inserted pages, shifted left. folio_added is called for one only every @period pages.
 */
__bpf_kfunc int cachebpf_queue_insertions(u32 list, u32 time_shift, u32 period)
{
	struct cachebpf_call *call = current_call();

	if (!call || call->op != CACHEBPF_OP_INIT)
		return -EPERM;
	if (!list_exists(call, list) || time_shift >= BITS_PER_TYPE(u64))
		return cachebpf_invalid(call, 0);
	call->domain->queue.list = list;
	call->domain->queue.time_shift = time_shift;
	call->domain->queue.period = period;
	return 0;
}

/* From policy_init: the most to cache, in pages or, if not 0, in millionths of the limit */
__bpf_kfunc int cachebpf_cap_cache(u64 pages, u32 share)
{
	struct cachebpf_call *call = current_call();

	if (!call || call->op != CACHEBPF_OP_INIT)
		return -EPERM;
	cachebpf_set_cap(call->domain, pages, share);
	return 0;
}

/* In a review: the next folio, or 0 at the end of this round */
__bpf_kfunc u64 cachebpf_review_next(void)
{
	struct cachebpf_call *call = current_call();

	return call && call->round ? cachebpf_review_step(call->domain, call->round) : 0;
}

__bpf_kfunc int cachebpf_request_trim(void)
{
	struct cachebpf_call *call = current_call();

	if (!call)
		return -EPERM;
	/* A trim that asks for another is waiting for something, such as writeback. */
	if (call->round && call->round->cause == CACHEBPF_EVICT_TRIM)
		queue_delayed_work(system_unbound_wq, &call->domain->retrim_work, HZ);
	else
		queue_work(system_unbound_wq, &call->domain->trim_work);
	return 0;
}

/*
 * Nested bpf_loop() calls could run for hours, so the SDK reports each loop's
 * steps, and starts no loop longer than the result.
 */
__bpf_kfunc u32 cachebpf_spend_steps(u32 steps)
{
	struct cachebpf_call *call = current_call();

	if (!call)
		return 0;
	call->loop_steps += min(steps, MAX_LOOP_STEPS - call->loop_steps);
	if (call->loop_steps == MAX_LOOP_STEPS)
		cachebpf_stop(call->domain, CACHEBPF_EJECTED_SLOW);
	return MAX_LOOP_STEPS - call->loop_steps;
}

/* For BPF code that runs several of a policy's callbacks in one call */
__bpf_kfunc u32 cachebpf_renew_steps(void)
{
	struct cachebpf_call *call = current_call();

	return call ? cachebpf_next_callback(call) : 0;
}

/* The slot that a hash has in one of the policy's histories. The verifier knows its size. */
__bpf_kfunc u8 *cachebpf_history(u32 kind, u32 hash, const u32 rdwr_buf_size)
{
	struct cachebpf_call *call = current_call();

	if (!call || kind >= CACHEBPF_NR_HISTORIES || !is_power_of_2(rdwr_buf_size) ||
	    rdwr_buf_size > PAGE_SIZE)
		return NULL;
	return cachebpf_history_slot(call, array_index_nospec(kind, CACHEBPF_NR_HISTORIES), hash,
				     rdwr_buf_size);
}

__bpf_kfunc_end_defs();

BTF_KFUNCS_START(cachebpf_kfunc_ids)
BTF_ID_FLAGS(func, cachebpf_folio_pages)
BTF_ID_FLAGS(func, cachebpf_folio_file)
BTF_ID_FLAGS(func, cachebpf_folio_mapping)
BTF_ID_FLAGS(func, cachebpf_folio_index)
BTF_ID_FLAGS(func, cachebpf_folio_mapped)
BTF_ID_FLAGS(func, cachebpf_folio_dirty)
BTF_ID_FLAGS(func, cachebpf_folio_proposed)
BTF_ID_FLAGS(func, cachebpf_folio_idle)
BTF_ID_FLAGS(func, cachebpf_folio_state)
BTF_ID_FLAGS(func, cachebpf_folio_set_state)
BTF_ID_FLAGS(func, cachebpf_folio_list)
BTF_ID_FLAGS(func, cachebpf_capacity)
BTF_ID_FLAGS(func, cachebpf_list_create)
BTF_ID_FLAGS(func, cachebpf_list_move)
BTF_ID_FLAGS(func, cachebpf_list_del)
BTF_ID_FLAGS(func, cachebpf_list_take)
BTF_ID_FLAGS(func, cachebpf_list_rotate)
BTF_ID_FLAGS(func, cachebpf_list_head)
BTF_ID_FLAGS(func, cachebpf_list_next)
BTF_ID_FLAGS(func, cachebpf_list_pages)
BTF_ID_FLAGS(func, cachebpf_propose)
BTF_ID_FLAGS(func, cachebpf_watch_lists)
BTF_ID_FLAGS(func, cachebpf_move_on_use)
BTF_ID_FLAGS(func, cachebpf_relax_lists)
BTF_ID_FLAGS(func, cachebpf_queue_insertions)
BTF_ID_FLAGS(func, cachebpf_cap_cache)
BTF_ID_FLAGS(func, cachebpf_review_next)
BTF_ID_FLAGS(func, cachebpf_request_trim)
BTF_ID_FLAGS(func, cachebpf_spend_steps)
BTF_ID_FLAGS(func, cachebpf_renew_steps)
BTF_ID_FLAGS(func, cachebpf_history, KF_RET_NULL)
BTF_KFUNCS_END(cachebpf_kfunc_ids)

static const struct btf_kfunc_id_set cachebpf_kfunc_set = {
	.owner = THIS_MODULE,
	.set = &cachebpf_kfunc_ids,
};

int __init cachebpf_register_kfuncs(void)
{
	return register_btf_kfunc_id_set(BPF_PROG_TYPE_STRUCT_OPS, &cachebpf_kfunc_set);
}
