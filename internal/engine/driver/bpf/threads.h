/* SPDX-License-Identifier: GPL-2.0 */
/* Matches the thread that caused an event against the policy's parameter "threads". */
#ifndef DRIVER_THREADS_H
#define DRIVER_THREADS_H

#include "driver.h"

#define __CACHEBPF_THREAD_PATTERNS 8

struct __cachebpf_thread_name {
	u64 words[2];
};

/* The loader sets these from the parameter. */
const volatile bool __cachebpf_has_threads __constant = false;
const volatile u32 __cachebpf_nr_patterns __constant = 0;
const volatile struct {
	struct __cachebpf_thread_name bytes, mask;
} __cachebpf_patterns[__CACHEBPF_THREAD_PATTERNS] __constant = {};

HASH_OF(1024, u32, u8) cachebpf_threads SEC(".maps");

/* While `id` is calling, it speaks for another thread, whose answer is `matches`. */
struct {
	u32 id;
	bool active, matches;
} __cachebpf_proxy __state;

static __always_inline u32 __cachebpf_thread_id(void);
static __always_inline void __cachebpf_get_thread_name(struct __cachebpf_thread_name *name);

__export bool cachebpf_thread_matches(void)
{
	struct __cachebpf_thread_name name;
	u32 id;

	if (!__cachebpf_has_threads)
		return false;
	id = __cachebpf_thread_id();
	if (__cachebpf_proxy.active && __cachebpf_proxy.id == id)
		return __cachebpf_proxy.matches;

	__cachebpf_get_thread_name(&name);
	for (u32 i = 0; i < __CACHEBPF_THREAD_PATTERNS && i < __cachebpf_nr_patterns; i++) {
		const volatile typeof(__cachebpf_patterns[0]) *p = &__cachebpf_patterns[i];

		if ((name.words[0] & p->mask.words[0]) == p->bytes.words[0] &&
		    (name.words[1] & p->mask.words[1]) == p->bytes.words[1])
			return true;
	}
	return bpf_map_lookup_elem(&cachebpf_threads, &id) != NULL;
}

#endif /* DRIVER_THREADS_H */
