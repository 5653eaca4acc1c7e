// SPDX-License-Identifier: GPL-2.0
#include <cachebpf.h>

CACHEBPF_ABOUT("Refuses to start.", "Nowhere.", "Everywhere.");

static int refuse(void)
{
	return -1;
}

CACHEBPF_POLICY(.policy_init = refuse);
