// SPDX-License-Identifier: GPL-2.0
/* The kernel engine picks the sample itself, so there one small program takes the probes' place. */
#include "sample.h"

char __license[] SEC("license") = "GPL";

/* The arguments are the cgroup's id, the file, the index, the order and the kind. */
SEC("raw_tp/cachebpf_sample") int cachebpf_trace(struct bpf_raw_tracepoint_args *event)
{
	u64 cgroup_id = event->args[0];
	u32 *slot = bpf_map_lookup_elem(&slots, &cgroup_id);

	if (slot)
		report_sampled(*slot, event->args[1], event->args[2], event->args[3],
			       event->args[4]);
	return 0;
}
