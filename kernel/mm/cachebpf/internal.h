/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _MM_CACHEBPF_INTERNAL_H
#define _MM_CACHEBPF_INTERNAL_H

#include <linux/bitfield.h>
#include <linux/cachebpf.h>
#include <linux/hash.h>
#include <linux/memcontrol.h>
#include <linux/mm.h>
#include <linux/refcount.h>
#include <linux/timekeeping.h>
#include <linux/workqueue.h>

struct bpf_link;

#define CACHEBPF_NAME_LEN	32
#define CACHEBPF_NR_LISTS	32	/* list 0 means none */
#define CACHEBPF_BATCH		32	/* folios in one round of eviction */
#define CACHEBPF_DEFERRED	16	/* re-uses that a CPU collects before it takes the lock */
#define CACHEBPF_USER_SLOTS	64
#define CACHEBPF_NO_STATE	U64_MAX
#define CACHEBPF_WHOLE_SHARE	1000000U
/* The folios that may come or go before the cgroup's charge follows */
#define CACHEBPF_CHARGE_STEP	512

/* Tables grow under a spinlock, in the middle of reclaim too. */
#define CACHEBPF_GFP		(GFP_NOWAIT | __GFP_NOWARN | __GFP_NOMEMALLOC)

/* policy_init's result when the policy leaves eviction to the kernel */
#define CACHEBPF_INIT_PASSIVE	1

/* The state of a new folio that a program has asked to be read ahead */
#define CACHEBPF_STATE_ASKED	1

enum cachebpf_add_cause {
	CACHEBPF_ADD_INSERTED,
	CACHEBPF_ADD_ADOPTED,
};

enum cachebpf_evict_cause {
	CACHEBPF_EVICT_RECLAIM,
	CACHEBPF_EVICT_TRIM,
	CACHEBPF_EVICT_REVIEW,
};

/* User space knows these by number. */
enum cachebpf_sample_event {
	CACHEBPF_SAMPLE_INSERTED,
	CACHEBPF_SAMPLE_READ,
	CACHEBPF_SAMPLE_WRITTEN,
	CACHEBPF_SAMPLE_EVICTED,
	CACHEBPF_SAMPLE_DELETED,	/* removed, but not to make room */
	CACHEBPF_SAMPLE_CACHED,		/* it was there before it came into the sample */
	CACHEBPF_SAMPLE_HOT_READ = 8,	/* stands for those that reuse.c has left untold */
};

/**
 * struct cachebpf_ops - an eviction policy
 * @cgroup_id: the cgroup to attach to
 * @name: shown in memory.cachebpf.stat
 * @policy_init: returns 0, CACHEBPF_INIT_PASSIVE or -errno
 * @evict_folios: proposes folios; returns the pages that it is not free to propose
 * @folio_added: a folio entered the registry
 * @folio_accessed: a folio on a watched list was used
 * @count_use: a folio on another list was used again; returns its new state. Optional
 * @folio_removed: a folio is about to leave the registry
 * @readahead: returns how many pages of a window may be read. Optional
 */
struct cachebpf_ops {
	u64 cgroup_id;
	char name[CACHEBPF_NAME_LEN];
	s32 (*policy_init)(void);
	u32 (*evict_folios)(u32 nr_pages, u32 cause);
	void (*folio_added)(u64 handle, u32 cause);
	void (*folio_accessed)(u64 handle, u32 list, u32 first_use);
	u64 (*count_use)(u64 state);
	void (*folio_removed)(u64 handle, u32 list);
	u32 (*readahead)(u64 file, u64 index, u32 nr_pages, u32 kind, u32 nr_nearby);
};

/* Node flags. The hit path changes them without the lock. */
#define CACHEBPF_USED		BIT(0)	/* accessed since it was added */
#define CACHEBPF_PROPOSED	BIT(1)	/* off its list while reclaim tries it */
#define CACHEBPF_RESCUED	BIT(2)	/* accessed while proposed */
#define CACHEBPF_CODE		BIT(3)	/* executed since it was last proposed */
#define CACHEBPF_FAULTED	BIT(4)	/* its young bit stems from a counted fault */
#define CACHEBPF_PARKED		BIT(5)	/* proposed, and waiting until its NUMA node is short */
#define CACHEBPF_SAMPLED	BIT(6)	/* see sample.c */
#define CACHEBPF_SWEPT		BIT(7)	/* a sweep has taken its young bit */
#define CACHEBPF_AGE_STEP	BIT(8)
#define CACHEBPF_AGE		(3 * CACHEBPF_AGE_STEP)	/* ageing reviews since its last use */
#define CACHEBPF_NID		GENMASK(19, 10)	/* where it is parked */
#define CACHEBPF_FAULT_TIME	GENMASK(27, 20)	/* when it was faulted */

/*
 * One tracked folio. Policies know it by a handle, generation << 32 | index.
 * Nodes refer to each other by index, and 0 is none. They are freed only with
 * their registry, so a stale handle or a racing look-up finds a valid node.
 */
struct cachebpf_node {
	struct folio *folio;	/* NULL while the node is free */
	u64 state;		/* the policy's own */
	u32 prev, next;		/* a ring; free nodes are chained by next */
	atomic_t flags;
	u8 generation;
	u8 list;
	u8 order;
	u8 heat;		/* see reuse.c */
};

#define CACHEBPF_NODES_PER_PAGE	((u32)(PAGE_SIZE / sizeof(struct cachebpf_node)))
#define CACHEBPF_PAGES_PER_DIR	((u32)(PAGE_SIZE / sizeof(void *)))
#define CACHEBPF_FRAMES_PER_PAGE	((u32)(PAGE_SIZE / sizeof(u32)))

/* An array that grows by pages, none of which ever moves */
struct cachebpf_table {
	void ***dirs;
	u32 nr_dirs;
};

/* What all of a domain's tables take */
struct cachebpf_memory {
	unsigned long nr_pages;
	struct obj_cgroup *objcg;	/* NULL if kernel memory is not accounted */
	unsigned long charged;		/* pages */
	u32 charged_folios;		/* the registry's folios when that was settled */
	bool over_budget;		/* the last page that was asked for was refused */
};

enum cachebpf_history_kind {
	CACHEBPF_HISTORY_ENTRIES,	/* growth loses some, and duplicates none */
	CACHEBPF_HISTORY_COUNTS,	/* growth duplicates some, and loses none */
	CACHEBPF_NR_HISTORIES,
};

struct cachebpf_history {
	struct cachebpf_table table;
	u32 nr_pages;
};

struct cachebpf_registry {
	struct cachebpf_table table;	/* of nodes */
	u32 nr_nodes;
	/* What follows changes with every miss, and a hit does not read it. */
	u32 free ____cacheline_aligned;
	u32 nr_folios;
	unsigned long nr_pages;		/* of tracked folios */
	struct cachebpf_memory memory;
};

struct cachebpf_list {
	unsigned long nr_pages;
	u32 head;
};

/* See cap.c. */
struct cachebpf_cap {
	unsigned long wake_at;	/* the cache size that starts the work; under the domain's lock */
	unsigned long pages;	/* ULONG_MAX for no cap */
	u32 share;		/* of the memory limit, if the pages follow that */
	struct delayed_work work;
};

enum cachebpf_state {
	CACHEBPF_ACTIVE,
	CACHEBPF_DETACHED,
	CACHEBPF_REPLACED,
	CACHEBPF_GONE,
	CACHEBPF_EJECTED_BARREN,
	CACHEBPF_EJECTED_INVALID,
	CACHEBPF_EJECTED_SLOW,
};

enum cachebpf_op {
	CACHEBPF_OP_INIT,
	CACHEBPF_OP_EVICT,
	CACHEBPF_OP_ADD,
	CACHEBPF_OP_ACCESS,
	CACHEBPF_OP_REMOVE,
	CACHEBPF_OP_READAHEAD,
	CACHEBPF_NR_OPS,
};

/* A domain's part on each CPU. See reuse.c. */
struct cachebpf_cpu {
	unsigned long hits;
	unsigned long missed_folios;
	unsigned long misses, fallback_evictions;	/* while the domain rests */
	int hot_to_skip;
	u32 head;	/* written by this CPU, with interrupts off */
	u32 tail;	/* under the domain's lock */
	u64 deferred[CACHEBPF_DEFERRED];
};

/* See sweep.c */
struct cachebpf_sweep {
	unsigned long busy;	/* a bit lock for the folio and the hand */
	struct folio *folio;	/* whose young bits the policy is not to hear of yet */
	u32 hand;		/* the last node that was passed */
	int laps_left;		/* unless a mapped folio is used again */
};

/*
 * A policy attached to a cgroup, and the folios of that cgroup and of those
 * below it that have no policy of their own.
 *
 * Lock order:
 *   cachebpf_attach_mutex    one attach at a time
 *     cgroup_mutex
 *       cachebpf_mutex       the list of domains, and each memcg's pointer
 *   folio lock               keeps a folio in or out of the registry
 *     i_pages lock, page table lock
 *       domain->lock         all from the registry down; interrupts off
 *
 * Whoever sees CACHEBPF_ACTIVE under RCU, or with interrupts off, may use the
 * ops and the registry until that section ends. A reference keeps only the
 * structure itself.
 */
struct cachebpf_domain {
	enum cachebpf_state state;
	bool passive;
	bool rests;	/* new folios are only counted; see sample.c */
	u32 sample;	/* one page in so many is in the sample, or none for 0 */
	const struct cachebpf_ops *ops;
	struct mem_cgroup *memcg;
	/* An ancestor's domain that may still track some of these folios */
	struct cachebpf_domain __rcu *previous;
	struct cachebpf_cpu __percpu *cpus;
	/* A state that count_use leaves as it is, so that a hit can skip the call */
	u64 saturated;
	/* For each callback, a bit for each list whose folios it is called for */
	u32 watched[CACHEBPF_NR_OPS];
	/* A bit for each list whose re-uses go to count_use, may wait, or are thinned */
	u32 counted, deferred, thinned;
	u8 hot;		/* the heat of a folio that is hot in this epoch */
	/* Where a hit moves a folio, for each list that is not watched */
	struct {
		u8 to;
		bool tail;
	} moves[CACHEBPF_NR_LISTS];
	u32 overtime[CACHEBPF_NR_OPS];	/* the watchdog's account, in nanoseconds */
	struct cachebpf_history histories[CACHEBPF_NR_HISTORIES];
	struct cachebpf_registry registry;

	spinlock_t lock;		/* see the lock order above */
	struct cachebpf_list lists[CACHEBPF_NR_LISTS];
	u32 nr_lists;
	unsigned long nr_proposed;	/* pages */
	unsigned long misses, evictions, fallback_evictions;
	unsigned long barren_rounds;	/* in a row */
	unsigned long invalid_calls;
	unsigned long next_epoch;	/* in misses */
	atomic_t nr_asking;		/* tasks; see readahead.c */
	/* See cachebpf_queue_insertions() */
	struct {
		u8 list, time_shift;
		u32 period;
		unsigned long next_call;
	} queue;
	struct cachebpf_cap cap;
	struct cachebpf_sweep sweep;

	cpumask_var_t deferring;	/* the CPUs that may have deferred re-uses */
	bool uses_frames;
	refcount_t refs;
	struct list_head domains;
	struct bpf_link *link;
	u64 cgroup_id;
	char name[CACHEBPF_NAME_LEN];
	struct work_struct retire_work, adopt_work, trim_work;
	struct delayed_work retrim_work;

	/* The handle that each thread used last */
	struct {
		u64 handle;
	} ____cacheline_aligned last_used[CACHEBPF_USER_SLOTS];

	struct cachebpf_list parked[];	/* for each NUMA node; under the lock */
};

/* The proposals of one round of eviction */
struct cachebpf_round {
	enum cachebpf_evict_cause cause;
	int nid;	/* the NUMA node that is short, if it is not a cgroup */
	unsigned int count;
	unsigned int nr_unwritten;	/* of the proposals */
	bool mostly_held;		/* much of the cache is out of the policy's hands */
	struct {
		u32 next, end;		/* the nodes that this round may be shown */
		bool ages;
		/* Mapped folios, each with a reference, whose young bits are to be looked at */
		unsigned int nr_mapped;
		struct folio **mapped;
	} review;
	u64 handles[CACHEBPF_BATCH];
};

/* A policy's callback in progress. Interrupts are off, so a CPU has at most one. */
struct cachebpf_call {
	struct cachebpf_domain *domain;
	struct cachebpf_round *round;
	u64 subject;		/* the handle that the callback is about */
	struct cachebpf_node *subject_node;
	u64 start_ns;
	unsigned long irq_flags;
	unsigned int steps;	/* along lists */
	unsigned int loop_steps;
	unsigned int untimed;	/* the calls until the next is timed */
	enum cachebpf_op op;
	bool locked;
};

DECLARE_PER_CPU(struct cachebpf_call, cachebpf_call);

static inline bool cachebpf_active(struct cachebpf_domain *domain)
{
	return domain && READ_ONCE(domain->state) == CACHEBPF_ACTIVE;
}

/* Needs RCU. The domain may have stopped. */
static inline struct cachebpf_domain *cachebpf_domain_of(struct folio *folio)
{
	struct mem_cgroup *memcg = folio_memcg_check(folio);

	return memcg ? rcu_dereference(memcg->cachebpf) : NULL;
}

static inline void *cachebpf_table_page(struct cachebpf_table *table, u32 page)
{
	return table->dirs[page / CACHEBPF_PAGES_PER_DIR][page % CACHEBPF_PAGES_PER_DIR];
}

static inline struct cachebpf_node *cachebpf_node(struct cachebpf_registry *registry, u32 index)
{
	struct cachebpf_node *page;

	page = cachebpf_table_page(&registry->table, index / CACHEBPF_NODES_PER_PAGE);
	return &page[index % CACHEBPF_NODES_PER_PAGE];
}

static inline u64 cachebpf_handle(struct cachebpf_node *node, u32 index)
{
	return (u64)READ_ONCE(node->generation) << 32 | index;
}

/* Whether the node at a handle's index still has the handle's folio */
static inline bool cachebpf_node_is(struct cachebpf_node *node, u64 handle)
{
	return READ_ONCE(node->folio) && READ_ONCE(node->generation) == handle >> 32;
}

/* Checks a handle that a policy gave. */
static inline struct cachebpf_node *cachebpf_resolve(struct cachebpf_registry *registry, u64 handle)
{
	struct cachebpf_node *node;

	/* Pairs with the release in add_node(). */
	if ((u32)handle >= smp_load_acquire(&registry->nr_nodes))
		return NULL;
	node = cachebpf_node(registry, handle);
	return cachebpf_node_is(node, handle) ? node : NULL;
}

static inline bool cachebpf_watches(struct cachebpf_domain *domain, enum cachebpf_op op, u32 list)
{
	return domain->watched[op] >> list & 1;
}

static inline bool cachebpf_node_has(struct cachebpf_node *node, int flag)
{
	return atomic_read(&node->flags) & flag;
}

static inline bool cachebpf_node_idle(struct cachebpf_node *node)
{
	return (atomic_read(&node->flags) & CACHEBPF_AGE) == CACHEBPF_AGE;
}

static inline bool cachebpf_linked(struct cachebpf_node *node)
{
	return node->list && !cachebpf_node_has(node, CACHEBPF_PROPOSED);
}

extern struct cachebpf_table cachebpf_frames;

/* The page of frames.c that has a frame's entry, if any. Only for a domain that is active. */
static __always_inline u32 *cachebpf_frames_page(unsigned long pfn)
{
	unsigned long page = pfn / CACHEBPF_FRAMES_PER_PAGE;
	void **dir;

	if (page / CACHEBPF_PAGES_PER_DIR >= cachebpf_frames.nr_dirs)
		return NULL;
	dir = READ_ONCE(cachebpf_frames.dirs[page / CACHEBPF_PAGES_PER_DIR]);
	return dir ? READ_ONCE(dir[page % CACHEBPF_PAGES_PER_DIR]) : NULL;
}

static __always_inline u32 *cachebpf_frame(struct folio *folio)
{
	unsigned long pfn = folio_pfn(folio);
	u32 *entries = cachebpf_frames_page(pfn);

	return entries ? &entries[pfn % CACHEBPF_FRAMES_PER_PAGE] : NULL;
}

/* The entry may be stale or another domain's, so the node has to agree. */
static __always_inline struct cachebpf_node *cachebpf_node_in(struct cachebpf_registry *registry,
							      u32 index, struct folio *folio)
{
	struct cachebpf_node *node;

	/* Pairs with the release in add_node(). */
	if (index >= smp_load_acquire(&registry->nr_nodes))
		return NULL;
	node = cachebpf_node(registry, index);
	return READ_ONCE(node->folio) == folio ? node : NULL;
}

/* Takes no lock. */
static __always_inline struct cachebpf_node *cachebpf_find(struct cachebpf_registry *registry,
							   struct folio *folio, u32 *index)
{
	unsigned long pfn = folio_pfn(folio);
	u32 *entries = cachebpf_frames_page(pfn);

	if (!entries)
		return NULL;
	*index = READ_ONCE(entries[pfn % CACHEBPF_FRAMES_PER_PAGE]);
	return cachebpf_node_in(registry, *index, folio);
}

/* access.c */
void cachebpf_recall_reuses(struct cachebpf_domain *domain, struct folio *folio, int count);

/* adopt.c */
void cachebpf_adopt(struct cachebpf_domain *domain);
void cachebpf_disown(struct cachebpf_domain *domain);

/* call.c */
void cachebpf_judge_time(struct cachebpf_call *call);
int cachebpf_invalid(struct cachebpf_call *call, u64 handle);
void cachebpf_judge_round(struct cachebpf_domain *domain, struct cachebpf_round *round,
			  unsigned long nr_held);

/* Takes the domain's lock for the rest of the call. */
static inline void cachebpf_lock(struct cachebpf_call *call)
{
	if (!call->locked) {
		spin_lock(&call->domain->lock);
		call->locked = true;
	}
}

/**
 * cachebpf_enter - begin a call into a policy
 * @domain: the policy's domain
 * @op: the callback
 *
 * The domain is locked for all but CACHEBPF_OP_ACCESS, where the first kfunc
 * that needs the lock takes it.
 *
 * Return: the call to pass to cachebpf_exit(), or NULL if the domain is not active.
 */
static __always_inline struct cachebpf_call *cachebpf_enter(struct cachebpf_domain *domain,
							    enum cachebpf_op op)
{
	struct cachebpf_call *call;
	unsigned long flags;

	local_irq_save(flags);
	call = this_cpu_ptr(&cachebpf_call);
	if (!cachebpf_active(domain) || WARN_ON_ONCE(call->domain)) {
		local_irq_restore(flags);
		return NULL;
	}
	call->domain = domain;
	call->irq_flags = flags;
	call->op = op;
	call->steps = 0;
	call->loop_steps = 0;
	if (op != CACHEBPF_OP_ACCESS) {
		spin_lock(&domain->lock);
		call->locked = true;
	}
	/* Not local_clock(): on an unstable TSC it stops a tick after interrupts do. */
	if (op == CACHEBPF_OP_EVICT || !call->untimed-- || READ_ONCE(domain->overtime[op]))
		call->start_ns = ktime_get_mono_fast_ns();
	return call;
}

static __always_inline void cachebpf_exit(struct cachebpf_call *call)
{
	if (unlikely(call->start_ns))
		cachebpf_judge_time(call);
	if (call->locked)
		spin_unlock(&call->domain->lock);
	call->locked = false;
	call->domain = NULL;
	call->subject = 0;
	local_irq_restore(call->irq_flags);
}

/* Gives the next callback of a call a full budget of steps. Returns those that the last took. */
static inline u32 cachebpf_next_callback(struct cachebpf_call *call)
{
	u32 taken = max(call->steps, call->loop_steps);

	if (cachebpf_active(call->domain)) {
		call->steps = 0;
		call->loop_steps = 0;
	}
	return taken;
}

/* Says which folio the callback is about, which spares the kfuncs a look-up. */
static inline u64 cachebpf_set_subject(struct cachebpf_call *call, struct cachebpf_node *node,
				       u32 index)
{
	call->subject_node = node;
	call->subject = cachebpf_handle(node, index);
	return call->subject;
}

/* cap.c */
void cachebpf_set_cap(struct cachebpf_domain *domain, unsigned long pages, u32 share);
void cachebpf_keep_cap(struct work_struct *work);
void cachebpf_exceed_cap(struct cachebpf_domain *domain);

/* domain.c */
unsigned long cachebpf_room(struct cachebpf_domain *domain);
int cachebpf_attach(const struct cachebpf_ops *ops, struct bpf_link *link);
void cachebpf_detach(struct bpf_link *link);
void cachebpf_stop(struct cachebpf_domain *domain, enum cachebpf_state state);
struct cachebpf_domain *cachebpf_get_effective(struct mem_cgroup *memcg);
struct cachebpf_domain *cachebpf_get_attached(struct mem_cgroup *memcg);
void cachebpf_put(struct cachebpf_domain *domain);
void cachebpf_start_adoption(struct cachebpf_domain *domain);

/* events.c */
bool cachebpf_adopt_folio(struct cachebpf_domain *domain, struct folio *folio);
void cachebpf_forget(struct cachebpf_call *call, struct cachebpf_node *node, u32 index);

/* evict.c */
bool cachebpf_drop_round(struct cachebpf_domain *domain, struct cachebpf_round *round);
void cachebpf_trim(struct cachebpf_domain *domain);

/* frames.c */
int cachebpf_frames_get(void);
void cachebpf_frames_put(void);
u32 *cachebpf_add_frame(struct folio *folio);

/* NULL when memory is short */
static __always_inline u32 *cachebpf_make_frame(struct folio *folio)
{
	return cachebpf_frame(folio) ?: cachebpf_add_frame(folio);
}

/* history.c */
int cachebpf_history_init(struct cachebpf_domain *domain);
void *cachebpf_history_slot(struct cachebpf_call *call, enum cachebpf_history_kind kind, u32 hash,
			    u32 size);

/* kfuncs.c */
int cachebpf_register_kfuncs(void);

/* lists.c */
struct cachebpf_list *cachebpf_ring_of(struct cachebpf_domain *domain, struct cachebpf_node *node);
void cachebpf_link(struct cachebpf_domain *domain, u32 index, bool tail);
void cachebpf_link_after(struct cachebpf_domain *domain, u32 index, u32 after);
void cachebpf_unlink(struct cachebpf_domain *domain, u32 index);
void cachebpf_relink(struct cachebpf_domain *domain, struct cachebpf_node *node, u32 index,
		     u32 list, bool tail);
void cachebpf_set_proposed(struct cachebpf_domain *domain, struct cachebpf_node *node, u32 index);
void cachebpf_take_back(struct cachebpf_domain *domain, u32 index);
void cachebpf_park(struct cachebpf_domain *domain, u32 index, int nid);
void cachebpf_unpark(struct cachebpf_domain *domain, u32 index);

/* memory.c */
extern unsigned long cachebpf_budget;	/* in pages, or 0 for the default */
unsigned long cachebpf_budget_pages(void);
int cachebpf_table_init(struct cachebpf_table *table, unsigned long max_pages);
void *cachebpf_table_extend(struct cachebpf_memory *memory, struct cachebpf_table *table,
			    u32 page, gfp_t gfp);
void cachebpf_table_free(struct cachebpf_table *table);
void cachebpf_charge(struct cachebpf_domain *domain);
int cachebpf_memory_init(struct cachebpf_domain *domain);
void cachebpf_memory_free(struct cachebpf_domain *domain);

/* After a folio has come or gone. Needs the lock. */
static inline void cachebpf_follow_charge(struct cachebpf_domain *domain)
{
	struct cachebpf_registry *registry = &domain->registry;

	if (abs_diff(registry->nr_folios, registry->memory.charged_folios) >= CACHEBPF_CHARGE_STEP)
		cachebpf_charge(domain);
}

/* registry.c */
int cachebpf_registry_init(struct cachebpf_registry *registry);
bool cachebpf_add_free_node(struct cachebpf_registry *registry);

/* Gives a node its folio, whose entry is @frame. Needs the lock, as the next two do. */
static inline void cachebpf_bind(struct cachebpf_node *node, u32 index, struct folio *folio,
				 u32 *frame)
{
	WRITE_ONCE(node->folio, folio);
	WRITE_ONCE(*frame, index);
}

/* Returns NULL when memory is short. The folio then stays with the kernel's policy. */
static __always_inline struct cachebpf_node *cachebpf_insert(struct cachebpf_registry *registry,
							     struct folio *folio, u32 *frame,
							     u32 *index)
{
	u8 order = folio_order(folio);
	struct cachebpf_node *node;

	if (unlikely(!registry->free) && !cachebpf_add_free_node(registry))
		return NULL;
	*index = registry->free;
	node = cachebpf_node(registry, *index);
	registry->free = node->next;

	WRITE_ONCE(node->state, 0);
	WRITE_ONCE(node->list, 0);
	WRITE_ONCE(node->order, order);
	WRITE_ONCE(node->heat, 0);
	atomic_set(&node->flags, 0);
	/* A look-up that finds the folio also finds the node filled in. */
	smp_wmb();
	cachebpf_bind(node, *index, folio, frame);
	registry->nr_folios++;
	registry->nr_pages += 1UL << order;
	return node;
}

static inline void cachebpf_erase(struct cachebpf_registry *registry, struct cachebpf_node *node,
				  u32 index)
{
	registry->nr_folios--;
	registry->nr_pages -= 1UL << node->order;
	WRITE_ONCE(node->folio, NULL);
	WRITE_ONCE(node->generation, node->generation + 1);
	node->next = registry->free;
	registry->free = index;
}

/* reuse.c */
enum cachebpf_heat {
	CACHEBPF_NOT_HOT,
	CACHEBPF_HOT_TOLD,
	CACHEBPF_HOT_UNTOLD,
};

void cachebpf_plan_reuses(struct cachebpf_domain *domain);
void cachebpf_next_epoch(struct cachebpf_domain *domain);
void cachebpf_tell_first_use(struct cachebpf_domain *domain, struct cachebpf_node *node,
			     u64 handle);
enum cachebpf_heat cachebpf_warm(struct cachebpf_domain *domain, struct cachebpf_node *node);
void cachebpf_tell_reuse(struct cachebpf_domain *domain, struct cachebpf_node *node, u64 handle);
void cachebpf_thin_reuse(struct cachebpf_domain *domain, struct cachebpf_node *node, u64 handle);
void cachebpf_count_reuse(struct cachebpf_domain *domain, struct cachebpf_node *node, u64 state);
void cachebpf_catch_up(struct cachebpf_domain *domain);

/* review.c */
u64 cachebpf_review_step(struct cachebpf_domain *domain, struct cachebpf_round *round);
int cachebpf_review(struct cachebpf_domain *domain, bool ages);

/* sweep.c */
#define CACHEBPF_SWEEP_LAPS	16

static inline void cachebpf_keep_sweeping(struct cachebpf_domain *domain)
{
	if (READ_ONCE(domain->sweep.laps_left) != CACHEBPF_SWEEP_LAPS)
		WRITE_ONCE(domain->sweep.laps_left, CACHEBPF_SWEEP_LAPS);
}

int cachebpf_referenced(struct folio *folio, unsigned long *vm_flags);
void cachebpf_sweep(struct cachebpf_domain *domain, unsigned long nr_evicted);

/* sample.c */
u64 cachebpf_file_key(struct address_space *mapping);

static inline u64 cachebpf_file_of(struct folio *folio)
{
	return cachebpf_file_key(READ_ONCE(folio->mapping));
}

bool cachebpf_in_sample(struct cachebpf_domain *domain, struct folio *folio);
bool cachebpf_locked_in_sample(u32 run, struct folio *folio);
void cachebpf_report(struct cachebpf_domain *domain, struct folio *folio,
		     enum cachebpf_sample_event event);
int cachebpf_resample(struct cachebpf_domain *domain, u32 run);

/* stat.c */
int cachebpf_register_stat(void);

#endif /* _MM_CACHEBPF_INTERNAL_H */
