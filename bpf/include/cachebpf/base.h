/* SPDX-License-Identifier: GPL-2.0 */
/* The little of C and BPF that policies need, so that clang alone can build one. */
#ifndef CACHEBPF_BASE_H
#define CACHEBPF_BASE_H

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef _Bool bool;

#define true 1
#define false 0
#define NULL ((void *)0)

#define SEC(name) __attribute__((section(name), used))
#define __always_inline inline __attribute__((always_inline))
#define __noinline __attribute__((noinline))
#define __maybe_unused __attribute__((unused))

#define READ_ONCE(x) (*(const volatile typeof(x) *)&(x))
#define WRITE_ONCE(x, value) (*(volatile typeof(x) *)&(x) = (value))
/* Stops the compiler from dropping a bounds check that the verifier needs to see. */
#define barrier_var(x) asm volatile("" : "+r"(x))

#define min(a, b)                          \
	({                                 \
		typeof((a) + 0) __a = (a); \
		typeof((b) + 0) __b = (b); \
		__a < __b ? __a : __b;     \
	})
#define max(a, b)                          \
	({                                 \
		typeof((a) + 0) __c = (a); \
		typeof((b) + 0) __d = (b); \
		__c > __d ? __c : __d;     \
	})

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

/* Spreads the bits of value evenly over the result (the SplitMix64 finaliser). */
static __always_inline u64 cachebpf_hash(u64 value)
{
	value = (value ^ (value >> 30)) * 0xbf58476d1ce4e5b9ULL;
	value = (value ^ (value >> 27)) * 0x94d049bb133111ebULL;
	return value ^ (value >> 31);
}

/* The bits that value needs: 0 for 0, 1 for 1, 2 for 2 and 3. It has no branch to verify. */
static __always_inline u32 cachebpf_bit_length(u32 value)
{
	for (int shift = 1; shift < 32; shift *= 2)
		value |= value >> shift;
	return __builtin_popcount(value);
}

/* What an engine implements: a kfunc in the kernel engine, BPF code in the others. */
#ifdef __CACHEBPF_KERNEL
#define __cachebpf_primitive extern __attribute__((section(".ksyms")))
#else
#define __cachebpf_primitive __noinline
#endif

/* Takes steps from the callback's budget, and gives those that are left. */
__cachebpf_primitive u32 cachebpf_spend_steps(u32 steps);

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

char __cachebpf_license[] SEC("license") = "GPL";

#endif /* CACHEBPF_BASE_H */
