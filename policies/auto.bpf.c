// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/*
 * What is in force while auto stands aside. The agent tries other policies on a
 * sample of the cgroup's pages, and replaces this with the best: see internal/auto.
 */
#include <cachebpf.h>

CACHEBPF_ABOUT("Follows the policy that saves most time, which may be the kernel's own.",
	       "Any container, and above all one whose workload is unknown or changes.",
	       "Jobs that end before their cache has turned over twice. It needs the agent.");

CACHEBPF_POLICY(.approximate = true);
