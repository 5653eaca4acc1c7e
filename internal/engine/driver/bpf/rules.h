/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The rules keep and drop. The driver knows no paths: it enters each new file in a
 * table and asks the agent, which names the file and fills in its rule.
 *
 * Without rules, all that uses these maps is dead code, and the loader leaves them out.
 */
#ifndef DRIVER_RULES_H
#define DRIVER_RULES_H

#include "driver.h"

#define __CACHEBPF_HAS_RULES (CONTROL(keeps) || CONTROL(drops))

/* After this long with no new page in use, nobody is part-way through a file. */
#define __CACHEBPF_QUIET_NS 3000000000ULL

enum cachebpf_rule {
	CACHEBPF_RULE_UNKNOWN,
	CACHEBPF_RULE_NONE,
	CACHEBPF_RULE_KEEP,
	CACHEBPF_RULE_DROP,
};

struct cachebpf_ruling {
	u64 file; /* tells when the key has passed to another file */
	u64 used_ns; /* only under CACHEBPF_RULE_DROP */
	enum cachebpf_rule rule;
};

/* By the address of the file's page cache */
HASH_OF(32768, u64, struct cachebpf_ruling) cachebpf_rulings SEC(".maps");

/* The keys of new rulings. A key of 0 asks for a review. */
RING_OF(64 << 10) cachebpf_questions SEC(".maps");

struct cachebpf_keeping {
	u64 pages; /* set aside */
	bool crowded; /* see aside.h */
	bool lost; /* kept pages have been evicted since it became so */
} __cachebpf_keeping SEC(".data.keeping");

__cachebpf_control_primitive u64 cachebpf_folio_mapping(cachebpf_folio folio);

/* If the ring is full, the agent finds out on its next pass through the table. */
static __always_inline void __cachebpf_ask(u64 key)
{
	bpf_ringbuf_output(&cachebpf_questions, &key, sizeof(key), 0);
}

static __always_inline struct cachebpf_ruling *__cachebpf_ruling_of(cachebpf_folio folio)
{
	u64 key = cachebpf_folio_mapping(folio);
	struct cachebpf_ruling *ruling = bpf_map_lookup_elem(&cachebpf_rulings, &key);

	return ruling && ruling->file == cachebpf_folio_file(folio) ? ruling : NULL;
}

/* The rule for a folio that has come into use */
__noinline u32 __cachebpf_rule_for(cachebpf_folio folio)
{
	struct cachebpf_ruling *ruling, question = {};
	u64 key;

	if (!__CACHEBPF_HAS_RULES)
		return CACHEBPF_RULE_NONE;
	ruling = __cachebpf_ruling_of(folio);
	if (ruling) {
		if (ruling->rule == CACHEBPF_RULE_DROP)
			ruling->used_ns = bpf_ktime_get_ns();
		return ruling->rule;
	}
	key = cachebpf_folio_mapping(folio);
	question.file = cachebpf_folio_file(folio);
	question.used_ns = bpf_ktime_get_ns();
	if (key && !bpf_map_update_elem(&cachebpf_rulings, &key, &question, BPF_ANY))
		__cachebpf_ask(key);
	return CACHEBPF_RULE_UNKNOWN;
}

#endif /* DRIVER_RULES_H */
