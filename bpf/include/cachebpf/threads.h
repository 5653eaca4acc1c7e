/* SPDX-License-Identifier: GPL-2.0 */
/* Telling a workload's threads apart, by name or by id. */
#ifndef CACHEBPF_THREADS_H
#define CACHEBPF_THREADS_H

#include <cachebpf/declare.h>

/*
 * Declares the parameter "threads": up to eight thread names, separated by
 * commas, each of which may end in *. `cachebpf threads` adds ids to them.
 */
#define CACHEBPF_PARAM_THREADS(default_names, help)                 \
	const struct __cachebpf_param __cachebpf_param_threads SEC( \
		"cachebpf.params") = { 0, 0, 0, "threads", "threads", default_names, help }

/* Whether the thread that uses the folio is one of "threads". */
extern bool cachebpf_thread_matches(void);

#endif /* CACHEBPF_THREADS_H */
