/* SPDX-License-Identifier: GPL-2.0 */
/* What all of the driver's files share. ../driver.go says what the driver is. */
#ifndef DRIVER_H
#define DRIVER_H

#include <linux/errno.h>

#include <maps.h>

#include <cachebpf/abi.h>
#include <cachebpf/declare.h>
#include <cachebpf/list.h>

char __cachebpf_license[] SEC("license") = "GPL";

/* The sections of the usual names are the policy's. */
#define __state SEC(".data.driver")
#define __constant SEC(".rodata.driver")
#define __export __cachebpf_export

/* A primitive that only the controls use. No policy calls it, so it needs no export. */
#ifdef __CACHEBPF_KERNEL
#define __cachebpf_control_primitive __cachebpf_primitive
#else
#define __cachebpf_control_primitive static __always_inline
#endif

#define __CACHEBPF_LISTS 32

/* Never written, which the verifier cannot know. See ../loops.go. */
u8 __cachebpf_zero __state;

/* The loader sets these, so the verifier removes the code that a policy does not need. */
const volatile enum __cachebpf_callback __cachebpf_policy_has __constant = 0;
const volatile u32 __cachebpf_page_shift __constant = 12;

/* The container's cache controls, likewise */
const volatile struct __cachebpf_controls {
	/* The kernel engine's cap, in pages or in millionths of the memory limit */
	u64 cap_pages;
	u32 cap_share;
	/* The kernel engine's read-ahead: the most pages, if not 0, and whether it adapts */
	u32 readahead_pages;
	bool steers;
	bool keeps, drops, expires;
	bool evicts; /* a control needs victims even from a policy that proposes none */
} __cachebpf_control __constant = {};

#define CONTROL(name) (__cachebpf_control.name)
#define POLICY_HAS(callback) (__cachebpf_policy_has & __CACHEBPF_HAS_##callback)
#define MIB_IN_PAGES(mib) ((u64)(mib) << 20 >> __cachebpf_page_shift)

#endif /* DRIVER_H */
