/* SPDX-License-Identifier: GPL-2.0 */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM cachebpf

#if !defined(_TRACE_CACHEBPF_H) || defined(TRACE_HEADER_MULTI_READ)
#define _TRACE_CACHEBPF_H

#include <linux/tracepoint.h>

/* Something happened to a folio in the sample. @event is an enum cachebpf_sample_event. */
TRACE_EVENT(cachebpf_sample,

	TP_PROTO(u64 cgroup_id, u64 file, pgoff_t index, unsigned int order, unsigned int event),

	TP_ARGS(cgroup_id, file, index, order, event),

	TP_STRUCT__entry(__field(u64, cgroup_id)
			 __field(u64, file)
			 __field(pgoff_t, index)
			 __field(unsigned int, order)
			 __field(unsigned int, event)
	),

	TP_fast_assign(__entry->cgroup_id = cgroup_id;
		       __entry->file = file;
		       __entry->index = index;
		       __entry->order = order;
		       __entry->event = event;
	),

	TP_printk("cgroup=%llu file=%llx index=%lu order=%u event=%u", __entry->cgroup_id,
		  __entry->file, __entry->index, __entry->order, __entry->event)
);

#endif /* _TRACE_CACHEBPF_H */

#include <trace/define_trace.h>
