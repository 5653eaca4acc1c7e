/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Turns an engine's raw events into a policy's callbacks, the same way for
 * every engine.
 *
 * Most folios are read ahead, before anyone asks for them. They wait on the
 * `unused` list, out of the policy's sight, so that no policy evicts them just
 * before their use or takes that use for a second one. The first use hands a
 * folio to the policy. So does a long wait, since read-ahead can be wrong. But
 * while most of it is, the folios that have waited that long are evicted first.
 * What a program has asked for, as with FADV_WILLNEED, may wait for most of a turnover.
 *
 * The verifier allows eight nested calls. Most of this is inlined so that a
 * policy keeps the calls that it has always had.
 */
#ifndef DRIVER_EVENTS_H
#define DRIVER_EVENTS_H

#include "aside.h"
#include "threads.h"

/* policy_init's result */
#define __CACHEBPF_INIT_PASSIVE 1 /* the policy proposes nothing, by design */

/* Why a folio is added */
#define __CACHEBPF_ADD_INSERTED 0
#define __CACHEBPF_ADD_ADOPTED 1 /* it was cached before the attach */
#define __CACHEBPF_ADD_IN_USE 2 /* its insertion is its first use */

/* The SDK's lists are the first three that an engine hands out. */
#define __CACHEBPF_UNUSED 1
#define __CACHEBPF_REJECTED 2 /* not admitted */
#define __CACHEBPF_UNWRITTEN 3 /* not admitted, or a victim, and dirty when last seen */
#define __CACHEBPF_SDK_LISTS \
	(1 << __CACHEBPF_UNUSED | 1 << __CACHEBPF_REJECTED | 1 << __CACHEBPF_UNWRITTEN)

/* The pages that are inserted between two looks at the unused folios */
#define __CACHEBPF_EXPIRY_PERIOD 32

/* The bounds on how many pages may be inserted while a folio waits for its first use */
#define __CACHEBPF_MIN_WAIT MIB_IN_PAGES(1)
#define __CACHEBPF_MAX_WAIT MIB_IN_PAGES(32)

/* Rejected pages that a trim leaves, since their readers may be part-way through them */
#define __CACHEBPF_TRIM_KEEP MIB_IN_PAGES(2)

#define __CACHEBPF_REJECTS (POLICY_HAS(ADMIT) || CONTROL(drops))

/* When a loop of callbacks ends early. The kernel engine has interrupts off. */
#ifdef __CACHEBPF_KERNEL
#define __CACHEBPF_MAX_RUN_NS 250000
#define __CACHEBPF_TIMED_ONE_IN 8
#define __CACHEBPF_LONG_CALLBACK_STEPS 256
#else
#define __CACHEBPF_MAX_RUN_NS 50000000
#define __CACHEBPF_TIMED_ONE_IN 16
#define __CACHEBPF_LONG_CALLBACK_STEPS ~0U
#endif

/* Asks for a round of eviction soon, with no shortage of memory. */
__cachebpf_primitive int cachebpf_request_trim(void);

/* Whether a folio stops looking dirty once it is written. If not, only a proposal can tell. */
static __always_inline bool __cachebpf_sees_writeback(void);

/* The pages of the largest recent read-ahead, or 0 if the engine does not know */
static __always_inline u64 __cachebpf_read_ahead(void);

/* cachebpf_propose() and cachebpf_folio_dirty(), with no call of BPF code */
static __always_inline u32 __cachebpf_propose(cachebpf_folio folio);
static __always_inline bool __cachebpf_is_dirty(cachebpf_folio folio);

/* See dirty.h. */
static __always_inline void __cachebpf_note_victim(cachebpf_folio folio);

/* Lets an engine that can do so make the moves of cachebpf_list_move_on_use() by itself. */
static __always_inline void __cachebpf_delegate_move(cachebpf_list list, cachebpf_list to,
						     bool tail);

/* Takes a folio off an SDK list and clears its state. Returns its pages, or 0 if it is on none. */
static __always_inline u32 __cachebpf_take_from_sdk(cachebpf_folio folio);

/* Whether the engine itself puts insertions on the unused list, and reports one in each period */
static __always_inline bool __cachebpf_engine_queues(void);

/* Gives the next callback a full budget of steps. Returns those that the last one took. */
static __always_inline u32 __cachebpf_renew_steps(void);

struct {
	u64 inserted; /* pages so far: the clock that unused folios wait by */
	u64 next_expiry;
	u64 wait;
	/* The pages that got their first use since `inserted` was at `period_start` */
	u64 first_used, period_start;
	/* It rises with each period in which most went unused, so one useful burst does not end it. */
	u8 wasteful;
	u64 idle_calls;
	u64 deadline;
	u64 wanted; /* the pages still to propose in this round of eviction */
	u64 awaited; /* the unwritten pages, if the last round proposed from those */
	bool left_unwritten; /* in this round */
} __cachebpf_events __state;

/* Where a re-use moves the folios of each list, if anywhere */
struct __cachebpf_move {
	u8 to;
	bool tail;
} __cachebpf_moves[__CACHEBPF_LISTS] __state;

static __always_inline struct __cachebpf_move *__cachebpf_move_of(u64 list)
{
	barrier_var(list);
	return &__cachebpf_moves[list % __CACHEBPF_LISTS];
}

__export int cachebpf_list_move_on_use(cachebpf_list list, cachebpf_list to, bool tail)
{
	*__cachebpf_move_of(list) = (struct __cachebpf_move){ to, tail };
	__cachebpf_delegate_move(list, to, tail);
	return 0;
}

__export u64 cachebpf_pages_wanted(void)
{
	return __cachebpf_events.wanted;
}

__export bool cachebpf_evict(cachebpf_folio folio)
{
	u64 pages = folio ? __cachebpf_propose(folio) : 0;

	if (pages)
		__cachebpf_note_victim(folio);
	__cachebpf_events.wanted -= min(pages, __cachebpf_events.wanted);
	return pages;
}

/* Ends a long loop of callbacks, so that a slow policy cannot keep a CPU to itself. */
static __always_inline bool __cachebpf_out_of_time(u32 index)
{
	if (index % __CACHEBPF_TIMED_ONE_IN != 1)
		return false;
	if (index == 1)
		__cachebpf_events.deadline = bpf_ktime_get_ns() + __CACHEBPF_MAX_RUN_NS;
	return index != 1 && bpf_ktime_get_ns() > __cachebpf_events.deadline;
}

/* A rule has the last word. */
static __always_inline bool __cachebpf_admits(cachebpf_folio folio, enum cachebpf_rule rule)
{
	if (rule == CACHEBPF_RULE_KEEP || rule == CACHEBPF_RULE_DROP)
		return rule == CACHEBPF_RULE_KEEP;
	return !POLICY_HAS(ADMIT) || __cachebpf_call_admit_folio(folio);
}

/* Hands a folio with no list and no state to the policy, unless it is rejected or set aside. */
static __always_inline void __cachebpf_hand_on(cachebpf_folio folio, bool needs_admission)
{
	u32 rule = __CACHEBPF_HAS_RULES ? __cachebpf_rule_for(folio) : CACHEBPF_RULE_NONE;
	cachebpf_list home = __cachebpf_home_of(rule);

	if (needs_admission && !__cachebpf_admits(folio, rule)) {
		cachebpf_list_add(__CACHEBPF_REJECTED, folio, CACHEBPF_TAIL);
		if (cachebpf_list_pages(__CACHEBPF_REJECTED) > 2 * __CACHEBPF_TRIM_KEEP)
			cachebpf_request_trim();
	} else if (home) {
		cachebpf_list_add(home, folio, CACHEBPF_TAIL);
	} else if (POLICY_HAS(ADDED)) {
		__cachebpf_call_folio_added(folio);
	}
}

static __always_inline void __cachebpf_offer_for(cachebpf_folio folio, bool thread_matches,
						 bool needs_admission)
{
	__cachebpf_renew_steps();
	__cachebpf_proxy.id = __cachebpf_thread_id();
	__cachebpf_proxy.matches = thread_matches;
	__cachebpf_proxy.active = true;
	cachebpf_list_del(folio);
	cachebpf_folio_set_state(folio, 0);
	__cachebpf_hand_on(folio, needs_admission);
	__cachebpf_proxy.active = false;
}

/* An unused folio's state is its time of insertion, and below that these bits. */
#define __CACHEBPF_ASKED 1 /* the engine sets this one in a new folio */
#define __CACHEBPF_READER_MATCHED 2
#define __CACHEBPF_WAS_PROPOSED 4
#define __CACHEBPF_TIME_SHIFT 3

/* The oldest unused folio, if it has waited long enough */
static __always_inline cachebpf_folio __cachebpf_overdue(u64 *state)
{
	cachebpf_folio oldest = cachebpf_list_head(__CACHEBPF_UNUSED);
	u64 wait = __cachebpf_events.wait;

	*state = cachebpf_folio_state(oldest);
	if (*state & __CACHEBPF_ASKED)
		wait = cachebpf_capacity() * 3 / 4;
	if (__cachebpf_events.inserted < (*state >> __CACHEBPF_TIME_SHIFT) + wait)
		return CACHEBPF_NO_FOLIO;
	return oldest;
}

static long __cachebpf_expire_step(u32 index, void *unused)
{
	u64 state;
	cachebpf_folio oldest = __cachebpf_overdue(&state);

	if (!oldest)
		return 1;
	__cachebpf_offer_for(oldest, state & __CACHEBPF_READER_MATCHED, true);
	return 0;
}

/*
 * Many streams at once wait long too, but use all that they read. A prefetch
 * uses none of it yet. Where folios can be rejected, that needs the offer.
 */
static __always_inline void __cachebpf_judge_waste(void)
{
	u64 inserted = __cachebpf_events.inserted - __cachebpf_events.period_start;
	u64 used = __cachebpf_events.first_used;

	if (__CACHEBPF_REJECTS || inserted < 2 * __cachebpf_events.wait)
		return;
	if (used && used < inserted / 3)
		__cachebpf_events.wasteful = min(__cachebpf_events.wasteful + 1, 4);
	else
		__cachebpf_events.wasteful /= 2;
	__cachebpf_events.period_start = __cachebpf_events.inserted;
	__cachebpf_events.first_used = 0;
}

/* The pages that one reader has read ahead at most: it gets the next window as it enters this one. */
static __always_inline u64 __cachebpf_in_flight(u64 capacity)
{
	return min(__cachebpf_read_ahead() * 9 / 4, capacity * 3 / 4);
}

static __always_inline u64 __cachebpf_wait(void)
{
	u64 capacity = cachebpf_capacity();

	return max(min(max(capacity / 8, __CACHEBPF_MIN_WAIT), __CACHEBPF_MAX_WAIT),
		   __cachebpf_in_flight(capacity));
}

static __always_inline int __cachebpf_on_init(void)
{
	int err;

	for (int list = __CACHEBPF_UNUSED; list <= __CACHEBPF_UNWRITTEN; list++)
		cachebpf_list_create();
	for (int list = __CACHEBPF_KEPT; __CACHEBPF_SETS_ASIDE && list <= __CACHEBPF_UNKEPT;
	     list++) {
		cachebpf_list_create();
		__cachebpf_delegate_move(list, list, CACHEBPF_TAIL);
	}
	err = __cachebpf_call_policy_init();
	if (err)
		return err < 0 ? err : -err;
	return POLICY_HAS(EVICT) || __CACHEBPF_STANDS_IN ? 0 : __CACHEBPF_INIT_PASSIVE;
}

static __always_inline void __cachebpf_on_add(cachebpf_folio folio, u32 why)
{
	if (why == __CACHEBPF_ADD_ADOPTED) {
		__cachebpf_offer_for(folio, false, false);
		return;
	}
	if (why == __CACHEBPF_ADD_IN_USE) {
		__cachebpf_hand_on(folio, true);
		return;
	}

	if (__cachebpf_engine_queues()) {
		__cachebpf_events.inserted = cachebpf_folio_state(folio) >> __CACHEBPF_TIME_SHIFT;
	} else {
		u64 state = cachebpf_folio_state(folio);

		if (__cachebpf_has_threads && cachebpf_thread_matches())
			state |= __CACHEBPF_READER_MATCHED;
		__cachebpf_events.inserted += cachebpf_folio_pages(folio);
		cachebpf_folio_set_state(
			folio, __cachebpf_events.inserted << __CACHEBPF_TIME_SHIFT | state);
		cachebpf_list_add(__CACHEBPF_UNUSED, folio, CACHEBPF_TAIL);
	}

	if (__cachebpf_events.inserted < __cachebpf_events.next_expiry)
		return;
	__cachebpf_events.next_expiry = __cachebpf_events.inserted + __CACHEBPF_EXPIRY_PERIOD;
	__cachebpf_events.wait = __cachebpf_wait();
	__cachebpf_judge_waste();
	if (!__cachebpf_events.wasteful)
		bpf_loop(64, __cachebpf_expire_step, NULL, 0);
}

static __always_inline bool __cachebpf_is_sdk_list(cachebpf_list list)
{
	return list >= __CACHEBPF_UNUSED && list <= __CACHEBPF_UNWRITTEN;
}

/* `list` was read without the lock. The engine has left out a thread's repeats of one folio. */
static __always_inline void __cachebpf_on_access(cachebpf_folio folio, cachebpf_list list,
						 bool first_use)
{
	struct __cachebpf_move *move;

	if (__cachebpf_is_sdk_list(list)) {
		u32 pages = __cachebpf_take_from_sdk(folio);

		if (!__CACHEBPF_REJECTS && list == __CACHEBPF_UNUSED)
			__cachebpf_events.first_used += pages;
		if (pages)
			__cachebpf_hand_on(folio, true);
		return;
	}
	if (first_use)
		return;
	move = __cachebpf_move_of(list);
	if (__CACHEBPF_SETS_ASIDE) {
		/* A review may have taken the folio from the policy since. */
		list = cachebpf_folio_list(folio);
		if (__cachebpf_is_aside(list)) {
			cachebpf_list_move(list, folio, CACHEBPF_TAIL);
			return;
		}
	}
	if (move->to)
		cachebpf_list_move(move->to, folio, move->tail);
	else if (POLICY_HAS(COUNT_USE))
		cachebpf_folio_set_state(folio,
					 __cachebpf_call_count_use(cachebpf_folio_state(folio)));
	if (POLICY_HAS(ACCESSED))
		__cachebpf_call_folio_accessed(folio);
}

static __always_inline void __cachebpf_on_remove(cachebpf_folio folio, cachebpf_list list)
{
	if (POLICY_HAS(REMOVED) && !__cachebpf_is_sdk_list(list) && !__cachebpf_is_aside(list))
		__cachebpf_call_folio_removed(folio);
}

#endif /* DRIVER_EVENTS_H */
