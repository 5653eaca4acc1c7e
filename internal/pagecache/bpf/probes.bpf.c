// SPDX-License-Identifier: GPL-2.0
/*
 * One set of probes for the whole host. Each page cache event goes to the slot of
 * the cgroup that its folio is charged to. No policy code runs here, so a policy
 * cannot slow down another container's reads. Those on uses are attached only
 * while some slot's are wanted.
 */
#include "adopt.h"
#include "ahead.h"
#include "fault.h"
#include "harvest.h"

#include <bpf/bpf_tracing.h>

char __license[] SEC("license") = "GPL";

/* Only so that bpf2go finds these types */
struct cachebpf_channel *channel_type;
struct cachebpf_queue *queue_type;
struct tap_event *tap_event_type;
struct sample_event *sample_event_type;
struct announcement *announcement_type;
struct {
	enum cachebpf_event_kind kind;
	enum cachebpf_event_flag flag;
	enum walk_limit limit;
	enum cachebpf_sleep sleep;
	enum reader_limit readers;
	enum slot slot;
	enum attention attention;
	enum sample_kind fate;
	enum sample_thinning thinning;
} enum_types;

SEC("tp_btf/mm_filemap_add_to_page_cache") int BPF_PROG(cachebpf_insert, struct folio *folio)
{
	return trace(folio, true, CACHEBPF_EVENT_INSERT, 0);
}

SEC("tp_btf/mm_filemap_delete_from_page_cache") int BPF_PROG(cachebpf_delete, struct folio *folio)
{
	return trace(folio, true, CACHEBPF_EVENT_DELETE, 0);
}

/* Writes mark nothing accessed. This sees the first after each writeback. */
SEC("tp_btf/writeback_dirty_folio") int BPF_PROG(cachebpf_write, struct folio *folio)
{
	return trace(folio, true, CACHEBPF_EVENT_ACCESS, CACHEBPF_USE_WRITE | CACHEBPF_FOLIO_DIRTY);
}

/* Most file systems call this before they write to a folio that is cached. */
SEC("fentry/folio_wait_stable") int BPF_PROG(cachebpf_rewrite, struct folio *folio)
{
	if (!folio_test(folio, PG_dirty))
		return 0;
	return trace(folio, true, CACHEBPF_EVENT_ACCESS, CACHEBPF_USE_WRITE);
}

SEC("fentry/folio_mark_accessed") int BPF_PROG(cachebpf_read, struct folio *folio)
{
	return trace(folio, true, CACHEBPF_EVENT_ACCESS, 0);
}

/* Every fault that reads a file comes by here, and again once the page has arrived. */
SEC("fentry/filemap_map_pages")
int BPF_PROG(cachebpf_fault, struct vm_fault *fault, u64 first, u64 last)
{
	return trace_fault(fault, last);
}

/* The slower cachebpf_read, for a kernel that cannot attach BPF to a function's entry */
SEC("kprobe/folio_mark_accessed") int cachebpf_kprobe(void *registers)
{
	struct pt_regs___arm64 *arm64 = registers;
	struct pt_regs___x86 *x86 = registers;
	u64 folio = bpf_core_field_exists(x86->di) ? PEEK(x86->di) : PEEK(arm64->regs[0]);
	struct folio_copy copy = {};

	return trace(copy_folio(&copy, folio), false, CACHEBPF_EVENT_ACCESS, 0);
}
