// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/* No policy at all: the engine keeps its books and the kernel evicts. */
#include <cachebpf.h>

CACHEBPF_ABOUT("Counts hits and misses, and leaves eviction to the kernel.",
	       "Measuring a container's hit ratio, or the cost of cachebpf itself.",
	       "It saves no disk reads.");

CACHEBPF_POLICY(.approximate = true);
