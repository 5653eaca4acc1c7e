/* SPDX-License-Identifier: GPL-2.0 */
/* What a policy tells the loader: its description, parameters and tables. */
#ifndef CACHEBPF_DECLARE_H
#define CACHEBPF_DECLARE_H

#include <cachebpf/base.h>

/* One sentence each: what the policy does, where it wins, and where it loses. */
#define CACHEBPF_ABOUT(summary, wins, loses) \
	const char __cachebpf_about[] SEC("cachebpf.about") = summary "\0" wins "\0" loses

/*
 * Lets auto choose the policy. It is judged on a sample of single pages, with its
 * default parameters, and with no files, offsets or threads to go by.
 */
#define CACHEBPF_CANDIDATE() const bool __cachebpf_candidate SEC("cachebpf.candidate") = true

struct __cachebpf_param {
	s64 min, max, default_int;
	char type[8];
	char name[32];
	char default_text[64];
	char help[192];
};

/* Declares the constant `name`, which cachebpf.param.name sets. */
#define CACHEBPF_PARAM(name, default_value, min_value, max_value, help)                  \
	_Static_assert((min_value) <= (default_value) && (default_value) <= (max_value), \
		       "the default of " #name " is out of its range");                  \
	const struct __cachebpf_param __cachebpf_param_##name SEC("cachebpf.params") = { \
		min_value, max_value, default_value, "int", #name, "", help              \
	};                                                                               \
	const volatile s64 name = default_value

/*
 * Declares an array of `type` with `per_1024_pages` entries for each 1024
 * pages of cache. Its length is name_entries, and name_at(index) gives an entry,
 * or NULL past the end. The length never changes while the policy runs.
 */
#define CACHEBPF_TABLE(name, entry_type, per_1024_pages)                       \
	struct {                                                               \
		__uint(type, BPF_MAP_TYPE_ARRAY);                              \
		__uint(max_entries, per_1024_pages);                           \
		__type(key, u32);                                              \
		__type(value, entry_type);                                     \
	} name SEC(".maps");                                                   \
	static __always_inline __maybe_unused entry_type *name##_at(u32 index) \
	{                                                                      \
		return bpf_map_lookup_elem(&name, &index);                     \
	}                                                                      \
	const volatile u32 name##_entries = per_1024_pages

#endif /* CACHEBPF_DECLARE_H */
