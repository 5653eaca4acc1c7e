/* SPDX-License-Identifier: GPL-2.0 */
/* The few macros and BPF helpers of libbpf's that policies use. base.h includes this. */
#ifndef CACHEBPF_HELPERS_H
#define CACHEBPF_HELPERS_H

#define NULL ((void *)0)

#define SEC(name) __attribute__((section(name), used))
#define __always_inline inline __attribute__((always_inline))
#define __noinline __attribute__((noinline))

/* Stops the compiler from dropping a bounds check that the verifier needs to see. */
#define barrier_var(x) asm volatile("" : "+r"(x))

/* Members of a map definition in the ".maps" section */
#define __uint(name, value) int(*name)[value]
#define __type(name, type) typeof(type) *name

#define BPF_MAP_TYPE_HASH 1
#define BPF_MAP_TYPE_ARRAY 2
#define BPF_F_NO_PREALLOC (1U << 0)
#define BPF_F_MMAPABLE (1U << 10)

/* Helpers that every engine has, by their numbers in the kernel's ABI */
static void *(*const bpf_map_lookup_elem)(void *map, const void *key) = (void *)1;
static long (*const bpf_map_update_elem)(void *map, const void *key, const void *value,
					 u64 flags) = (void *)2;
static long (*const bpf_map_delete_elem)(void *map, const void *key) = (void *)3;
static u32 (*const bpf_get_prandom_u32)(void) = (void *)7;
static long (*const __bpf_loop)(u32 count, void *step, void *ctx, u64 flags) = (void *)181;

/*
 * Calls long step(u32 index, void *ctx) up to count times, until it returns 1.
 * A callback that takes 2^18 steps in all gets no more, and its policy is ejected.
 */
#define bpf_loop(count, step, ctx, flags)                                                    \
	({                                                                                   \
		u32 __left = cachebpf_spend_steps(0);                                        \
		long __taken = __bpf_loop(min((u64)(count), (u64)__left), step, ctx, flags); \
		cachebpf_spend_steps(__taken);                                               \
		__taken;                                                                     \
	})

#endif /* CACHEBPF_HELPERS_H */
