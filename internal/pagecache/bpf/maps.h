/* SPDX-License-Identifier: GPL-2.0 */
/* The kinds of map that the probes and the driver declare */
#ifndef PAGECACHE_MAPS_H
#define PAGECACHE_MAPS_H

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#include <cachebpf/base.h>

#define MAP_OF(kind, flags, entries, ...)          \
	struct {                                   \
		__uint(type, BPF_MAP_TYPE_##kind); \
		__uint(map_flags, flags);          \
		__uint(max_entries, entries);      \
		__VA_ARGS__;                       \
	}

#define ARRAY_OF(entries, element, flags) \
	MAP_OF(ARRAY, flags, entries, __type(key, u32); __type(value, element))
#define HASH_OF(entries, from, to) \
	MAP_OF(HASH, BPF_F_NO_PREALLOC, entries, __type(key, from); __type(value, to))
#define MAPS_OF(entries, inner) \
	MAP_OF(ARRAY_OF_MAPS, 0, entries, __type(key, u32); __array(values, inner))
/* The loader gives one of 0 bytes its size. */
#define RING_OF(bytes) MAP_OF(RINGBUF, 0, bytes)
/* One value that the agent maps. It has no types, as in ../channel.go. */
#define SHARED(value)                                                   \
	MAP_OF(ARRAY, BPF_F_MMAPABLE, 1, __uint(key_size, sizeof(u32)); \
	       __uint(value_size, sizeof(value)))

/* The element of an ARRAY_OF, or NULL past its end */
#define element_of(array, index)                                                \
	({                                                                      \
		u32 __index = (index);                                          \
		(typeof((array).value))bpf_map_lookup_elem(&(array), &__index); \
	})

#endif /* PAGECACHE_MAPS_H */
