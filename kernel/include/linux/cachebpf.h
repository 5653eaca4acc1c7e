/* SPDX-License-Identifier: GPL-2.0 */
/*
 * BPF page cache eviction policies: the hooks that the rest of mm calls.
 * While no policy is attached, each is a branch that is patched out.
 */
#ifndef _LINUX_CACHEBPF_H
#define _LINUX_CACHEBPF_H

#include <linux/jump_label.h>
#include <linux/types.h>

struct address_space;
struct cachebpf_domain;
struct folio;
struct lruvec;
struct mem_cgroup;
struct pglist_data;
struct scan_control;
struct vm_fault;

/* What a window of read-ahead is for. Policies know these by number. */
enum cachebpf_window {
	CACHEBPF_WINDOW_READ,
	CACHEBPF_WINDOW_FAULT,
	CACHEBPF_WINDOW_CODE,	/* a fault in an executable mapping */
	CACHEBPF_WINDOW_AHEAD,	/* a reader that is known to go in order */
};

/* What reclaim asks of a policy */
struct cachebpf_reclaim {
	struct lruvec *lruvec;
	/* The cgroup that is short of memory, or NULL if the lruvec's node is */
	struct mem_cgroup *target;
	int reclaim_idx;
	bool may_unmap;
	/* Reclaims isolated folios of one node, and puts back those that stay. */
	unsigned long (*shrink)(struct list_head *folios, struct pglist_data *pgdat,
				struct scan_control *sc);
	struct scan_control *sc;
};

/* In place of a memcg, has folio_referenced() look at mappings with MADV_RANDOM and the like too */
#define CACHEBPF_EVERY_VMA	((struct mem_cgroup *)-1L)

DECLARE_STATIC_KEY_FALSE(cachebpf_enabled_key);

static __always_inline bool cachebpf_enabled(void)
{
	return IS_ENABLED(CONFIG_CACHEBPF) && static_branch_unlikely(&cachebpf_enabled_key);
}

void __cachebpf_folio_added(struct folio *folio);
void __cachebpf_folio_accessed(struct folio *folio);
void __cachebpf_folio_written(struct folio *folio);
bool __cachebpf_folio_faulted(struct folio *folio, struct vm_fault *vmf, unsigned long addr,
			      bool prefault);
void __cachebpf_folio_young(struct folio *folio, unsigned long vm_flags);
void __cachebpf_folio_removed(struct folio *folio);
void __cachebpf_folio_migrated(struct folio *old, struct folio *new);
void __cachebpf_folio_split(struct folio *folio, unsigned int old_order);
bool __cachebpf_decides(struct lruvec *lruvec);
unsigned long __cachebpf_readahead(struct address_space *mapping, pgoff_t index,
				   unsigned long nr_pages, enum cachebpf_window kind);
struct cachebpf_domain *__cachebpf_begin_asking(void);
void __cachebpf_end_asking(struct cachebpf_domain *domain);

/* These two may be called only after cachebpf_decides() has said yes. */
bool cachebpf_tracks(struct folio *folio);
unsigned long cachebpf_reclaim(struct cachebpf_reclaim *reclaim, unsigned long nr_pages);

/* The folio is locked and has just entered the page cache. */
static inline void cachebpf_folio_added(struct folio *folio)
{
	if (cachebpf_enabled())
		__cachebpf_folio_added(folio);
}

static inline void cachebpf_folio_accessed(struct folio *folio)
{
	if (cachebpf_enabled())
		__cachebpf_folio_accessed(folio);
}

static inline void cachebpf_folio_written(struct folio *folio)
{
	if (cachebpf_enabled())
		__cachebpf_folio_written(folio);
}

/*
 * The folio is about to be mapped at @addr, with vmf->pte. Returns whether that
 * entry should be old: nobody has asked for the folio, and its young bit can then tell.
 */
static inline bool cachebpf_folio_faulted(struct folio *folio, struct vm_fault *vmf,
					  unsigned long addr, bool prefault)
{
	return cachebpf_enabled() && __cachebpf_folio_faulted(folio, vmf, addr, prefault);
}

/* The caller has cleared the young bit of an entry that maps the folio. */
static inline void cachebpf_folio_young(struct folio *folio, unsigned long vm_flags)
{
	if (cachebpf_enabled())
		__cachebpf_folio_young(folio, vm_flags);
}

/* The folio is locked and about to leave the page cache. */
static inline void cachebpf_folio_removed(struct folio *folio)
{
	if (cachebpf_enabled())
		__cachebpf_folio_removed(folio);
}

/* Both folios are locked, and both are charged. */
static inline void cachebpf_folio_migrated(struct folio *old, struct folio *new)
{
	if (cachebpf_enabled())
		__cachebpf_folio_migrated(old, new);
}

/* The folio is the first part of a split, and all parts are still locked. */
static inline void cachebpf_folio_split(struct folio *folio, unsigned int old_order)
{
	if (cachebpf_enabled())
		__cachebpf_folio_split(folio, old_order);
}

/* Whether a policy chooses which of the lruvec's file folios to evict */
static inline bool cachebpf_decides(struct lruvec *lruvec)
{
	return cachebpf_enabled() && __cachebpf_decides(lruvec);
}

/* How many pages of a window the current task's policy lets it read; at least 1 */
static inline unsigned long cachebpf_readahead(struct address_space *mapping, pgoff_t index,
					       unsigned long nr_pages, enum cachebpf_window kind)
{
	return cachebpf_enabled() ? __cachebpf_readahead(mapping, index, nr_pages, kind) : nr_pages;
}

/* Until cachebpf_end_asking(), which takes the result, the task reads what it has asked for. */
static inline struct cachebpf_domain *cachebpf_begin_asking(void)
{
	return cachebpf_enabled() ? __cachebpf_begin_asking() : NULL;
}

static inline void cachebpf_end_asking(struct cachebpf_domain *domain)
{
	if (IS_ENABLED(CONFIG_CACHEBPF) && domain)
		__cachebpf_end_asking(domain);
}

#ifdef CONFIG_CACHEBPF
void cachebpf_memcg_online(struct mem_cgroup *memcg);
void cachebpf_memcg_offline(struct mem_cgroup *memcg);
#else
static inline void cachebpf_memcg_online(struct mem_cgroup *memcg) {}
static inline void cachebpf_memcg_offline(struct mem_cgroup *memcg) {}
#endif

#endif /* _LINUX_CACHEBPF_H */
