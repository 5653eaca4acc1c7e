/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The policy SDK. A policy includes this file, describes itself with
 * CACHEBPF_ABOUT() and ends with CACHEBPF_POLICY(). The same source runs on
 * the kernel engine, on the portable engine and in the simulator.
 */
#ifndef CACHEBPF_H
#define CACHEBPF_H

#include <cachebpf/base.h>
#include <cachebpf/declare.h>
#include <cachebpf/folio.h>
#include <cachebpf/list.h>
#include <cachebpf/iterate.h>
#include <cachebpf/sweep.h>
#include <cachebpf/threads.h>

/*
 * A policy sees the page cache as an object cache: a folio is added when it is
 * first used, and every access after that is a true re-use.
 *
 * Calls never overlap, so a policy needs no atomics, with one exception:
 * folio_accessed may run on several CPUs at once, up to its first call of a
 * cachebpf_list_*() function or of cachebpf_folio_list(). Every member is
 * optional.
 */
struct cachebpf_policy {
	/* Creates the lists. Returns 0, or a negative number to refuse the attach. */
	int (*policy_init)(void);
	/*
	 * Proposes folios with cachebpf_evict(). One is enough: it is called again
	 * while pages are wanted. Without it, the kernel's own policy evicts.
	 */
	void (*evict_folios)(u64 pages_wanted);
	/*
	 * Says whether a new folio is worth keeping. One that is not is served,
	 * then dropped. It is offered again whenever it is used.
	 */
	bool (*admit_folio)(cachebpf_folio folio);
	/* The folio is on no list and its state is 0. */
	void (*folio_added)(cachebpf_folio folio);
	void (*folio_accessed)(cachebpf_folio folio);
	/*
	 * A faster folio_accessed, for a policy whose hits change only the folio's
	 * state: returns the new one. It may read variables that only evict_folios
	 * changes, and must write and call nothing, since engines leave out the
	 * calls that would change nothing. A state of all ones may never be passed.
	 */
	u64 (*count_use)(u64 state);
	/* The folio leaves the cache, for any reason. It is taken off its list afterwards. */
	void (*folio_removed)(cachebpf_folio folio);
	/*
	 * The kernel is about to read so many pages of a file, at or around an index. Returns
	 * how many it may. It reads what was asked for in any case. Only the kernel engine calls this.
	 */
	u32 (*readahead)(u64 file, u64 index, u32 pages);
	/*
	 * Makes hits far cheaper. Once a folio has had four re-uses while a 32nd of the
	 * cache turned over, the policy hears of few more in that time. And unless it has the
	 * parameter "threads", it may hear of a re-use late, but before it next evicts.
	 * A victim that is dirty may get folio_removed at once, and folio_added at its next use.
	 */
	bool approximate;
};

/* The compiler folds calls through this table into direct ones. */
static const struct cachebpf_policy __cachebpf_policy;

#define CACHEBPF_POLICY(...) static const struct cachebpf_policy __cachebpf_policy = { __VA_ARGS__ }

#include <cachebpf/exports.h>

#endif /* CACHEBPF_H */
