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

/* A policy needs no header but the SDK's. cachebpf's own programs take these from libbpf. */
#ifndef __BPF_HELPERS__
#include <cachebpf/helpers.h>
#endif

#define __maybe_unused __attribute__((unused))

#define READ_ONCE(x) (*(const volatile typeof(x) *)&(x))
#define WRITE_ONCE(x, value) (*(volatile typeof(x) *)&(x) = (value))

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

/*
 * What an engine implements: a kfunc in the kernel engine, and otherwise BPF
 * code that cachebpf links to the policy when it loads it.
 */
#ifdef __CACHEBPF_KERNEL
#define __cachebpf_primitive extern __attribute__((section(".ksyms")))
#else
#define __cachebpf_primitive extern
#endif

/* Takes steps from the callback's budget, and gives those that are left. */
__cachebpf_primitive u32 cachebpf_spend_steps(u32 steps);

#endif /* CACHEBPF_BASE_H */
