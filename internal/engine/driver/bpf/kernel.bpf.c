// SPDX-License-Identifier: GPL-2.0
/* The kernel engine's driver: the primitives are kfuncs, and the events struct_ops. */
#define __CACHEBPF_KERNEL
#include "evict.h"
#include "readahead.h"

static __always_inline u32 __cachebpf_thread_id(void)
{
	return bpf_get_current_pid_tgid();
}

static __always_inline void __cachebpf_get_thread_name(struct __cachebpf_thread_name *name)
{
	bpf_get_current_comm(name, sizeof(*name));
}

static __always_inline bool __cachebpf_sees_writeback(void)
{
	return true;
}

static __always_inline u64 __cachebpf_read_ahead(void)
{
	return 0;
}

static __always_inline u32 __cachebpf_propose(cachebpf_folio folio)
{
	return cachebpf_propose(folio);
}

static __always_inline bool __cachebpf_is_dirty(cachebpf_folio folio)
{
	return cachebpf_folio_dirty(folio);
}

__cachebpf_primitive u32 cachebpf_renew_steps(void);

static __always_inline u32 __cachebpf_renew_steps(void)
{
	return cachebpf_renew_steps();
}

__cachebpf_primitive u32 cachebpf_list_take(u32 lists, cachebpf_folio folio);
__cachebpf_primitive int cachebpf_queue_insertions(cachebpf_list list, u32 time_shift, u32 period);
__cachebpf_primitive int cachebpf_relax_lists(u32 thinned, u32 deferred);

static __always_inline u32 __cachebpf_take_from_sdk(cachebpf_folio folio)
{
	return cachebpf_list_take(__CACHEBPF_SDK_LISTS, folio);
}

static __always_inline bool __cachebpf_engine_queues(void)
{
	return !__cachebpf_has_threads;
}

__cachebpf_primitive int cachebpf_watch_lists(u32 added, u32 accessed, u32 removed);
__cachebpf_primitive int cachebpf_move_on_use(cachebpf_list list, cachebpf_list to, bool tail);

static __always_inline void __cachebpf_delegate_move(cachebpf_list list, cachebpf_list to,
						     bool tail)
{
	cachebpf_move_on_use(list, to, tail);
}

/* Spares the policy the calls that it would do nothing with. */
static __always_inline void __cachebpf_choose_events(void)
{
	const u32 sdk_lists = __CACHEBPF_SDK_LISTS;
	const u32 need_no_folios =
		__CACHEBPF_HAS_COUNT_USE | __CACHEBPF_HAS_READAHEAD | __CACHEBPF_HAS_APPROXIMATE;
	u32 aside = __CACHEBPF_SETS_ASIDE ? 1 << __CACHEBPF_KEPT | 1 << __CACHEBPF_UNKEPT : 0;
	bool sees_folios = __cachebpf_policy_has & ~need_no_folios || __CACHEBPF_HAS_RULES;

	cachebpf_watch_lists(sees_folios, POLICY_HAS(ACCESSED) ? ~aside : sdk_lists,
			     POLICY_HAS(REMOVED) ? ~(sdk_lists | aside) : 0);
	if (POLICY_HAS(APPROXIMATE))
		cachebpf_relax_lists(~sdk_lists, __cachebpf_has_threads ? 0 : ~sdk_lists);
}

__cachebpf_control_primitive int cachebpf_cap_cache(u64 pages, u32 share);

SEC("struct_ops/policy_init") int cachebpf_init(u64 *args)
{
	int result;

	__cachebpf_choose_events();
	if (CONTROL(cap_pages) || CONTROL(cap_share))
		cachebpf_cap_cache(CONTROL(cap_pages), CONTROL(cap_share));
	result = __cachebpf_on_init();
	if (__cachebpf_engine_queues())
		cachebpf_queue_insertions(__CACHEBPF_UNUSED, __CACHEBPF_TIME_SHIFT,
					  __CACHEBPF_EXPIRY_PERIOD);
	return result;
}

SEC("struct_ops/evict_folios") int cachebpf_choose(u64 *args)
{
	return __cachebpf_on_evict(args[0], args[1]);
}

SEC("struct_ops/folio_added") int cachebpf_add(u64 *args)
{
	__cachebpf_on_add(args[0], args[1]);
	return 0;
}

SEC("struct_ops/folio_accessed") int cachebpf_access(u64 *args)
{
	__cachebpf_on_access(args[0], args[1], (u32)args[2]);
	return 0;
}

SEC("struct_ops/count_use") u64 cachebpf_count(u64 *args)
{
	return __cachebpf_call_count_use(args[0]);
}

SEC("struct_ops/folio_removed") int cachebpf_remove(u64 *args)
{
	__cachebpf_on_remove(args[0], args[1]);
	return 0;
}

/* The loader leaves this out unless something steers the read-ahead. */
SEC("struct_ops/readahead") u32 cachebpf_window(u64 *args)
{
	return __cachebpf_on_readahead(args[0], args[1], args[2], args[3], args[4]);
}

/* The loader matches these members to the kernel's by name, and fills in the first two. */
struct cachebpf_ops {
	u64 cgroup_id;
	char name[32];
	int (*policy_init)(u64 *args);
	int (*evict_folios)(u64 *args);
	int (*folio_added)(u64 *args);
	int (*folio_accessed)(u64 *args);
	u64 (*count_use)(u64 *args);
	int (*folio_removed)(u64 *args);
	u32 (*readahead)(u64 *args);
};

struct cachebpf_ops cachebpf_ops SEC(".struct_ops.link") = {
	.policy_init = cachebpf_init,
	.evict_folios = cachebpf_choose,
	.folio_added = cachebpf_add,
	.folio_accessed = cachebpf_access,
	.count_use = cachebpf_count,
	.folio_removed = cachebpf_remove,
	.readahead = cachebpf_window,
};
