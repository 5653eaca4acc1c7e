// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/* The agent does the same sums as for auto, and leaves this in force whatever they say. */
#include <cachebpf.h>

CACHEBPF_ABOUT("Evicts nothing, and reports what auto would choose and save.",
	       "A safe first step on production, and sizing a memory limit.",
	       "It saves no disk reads. It needs the agent.");

/* Not approximate: a page that is hot here might miss with half the memory. */
CACHEBPF_POLICY();
