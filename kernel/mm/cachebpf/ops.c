// SPDX-License-Identifier: GPL-2.0
/*
 * struct cachebpf_ops as a BPF struct_ops type.
 */
#include <linux/bpf.h>
#include <linux/bpf_verifier.h>
#include <linux/btf.h>

#include "internal.h"

static const struct bpf_func_proto *get_func_proto(enum bpf_func_id id, const struct bpf_prog *prog)
{
	switch (id) {
	case BPF_FUNC_get_current_pid_tgid:
		return &bpf_get_current_pid_tgid_proto;
	case BPF_FUNC_get_current_comm:
		return &bpf_get_current_comm_proto;
	default:
		return bpf_base_func_proto(id, prog);
	}
}

static const struct bpf_verifier_ops cachebpf_verifier_ops = {
	.get_func_proto = get_func_proto,
	.is_valid_access = bpf_tracing_btf_ctx_access,
};

static int init_type(struct btf *btf)
{
	return 0;
}

static int check_member(const struct btf_type *type, const struct btf_member *member,
			const struct bpf_prog *prog)
{
	return prog->sleepable ? -EINVAL : 0;
}

static int init_member(const struct btf_type *type, const struct btf_member *member, void *kdata,
		       const void *udata)
{
	const struct cachebpf_ops *given = udata;
	struct cachebpf_ops *ops = kdata;

	switch (__btf_member_bit_offset(type, member) / 8) {
	case offsetof(struct cachebpf_ops, cgroup_id):
		ops->cgroup_id = given->cgroup_id;
		return 1;
	case offsetof(struct cachebpf_ops, name):
		return bpf_obj_name_cpy(ops->name, given->name, sizeof(ops->name)) > 0 ? 1 : -EINVAL;
	default:
		return 0;
	}
}

static int validate(void *kdata)
{
	struct cachebpf_ops *ops = kdata;

	return ops->policy_init && ops->evict_folios && ops->folio_added && ops->folio_accessed &&
	       ops->folio_removed ? 0 : -EINVAL;
}

static int reg(void *kdata, struct bpf_link *link)
{
	/* CAP_BPF alone gives no say over other people's cgroups. */
	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	if (!link || !cgroup_subsys_on_dfl(memory_cgrp_subsys) || mem_cgroup_disabled())
		return -EOPNOTSUPP;
	return cachebpf_attach(kdata, link);
}

static void unreg(void *kdata, struct bpf_link *link)
{
	cachebpf_detach(link);
}

static s32 policy_init_stub(void)
{
	return 0;
}

static u32 evict_folios_stub(u32 nr_pages, u32 cause)
{
	return 0;
}

static void folio_added_stub(u64 handle, u32 cause)
{
}

static void folio_accessed_stub(u64 handle, u32 list, u32 first_use)
{
}

static u64 count_use_stub(u64 state)
{
	return 0;
}

static void folio_removed_stub(u64 handle, u32 list)
{
}

static u32 readahead_stub(u64 file, u64 index, u32 nr_pages, u32 kind, u32 nr_nearby)
{
	return 0;
}

static struct cachebpf_ops cachebpf_cfi_stubs = {
	.policy_init = policy_init_stub,
	.evict_folios = evict_folios_stub,
	.folio_added = folio_added_stub,
	.folio_accessed = folio_accessed_stub,
	.count_use = count_use_stub,
	.folio_removed = folio_removed_stub,
	.readahead = readahead_stub,
};

static struct bpf_struct_ops bpf_cachebpf_ops = {
	.name = "cachebpf_ops",
	.owner = THIS_MODULE,
	.verifier_ops = &cachebpf_verifier_ops,
	.init = init_type,
	.check_member = check_member,
	.init_member = init_member,
	.validate = validate,
	.reg = reg,
	.unreg = unreg,
	.cfi_stubs = &cachebpf_cfi_stubs,
};

static int __init cachebpf_init(void)
{
	return cachebpf_register_kfuncs() ?:
	       register_bpf_struct_ops(&bpf_cachebpf_ops, cachebpf_ops) ?:
	       cachebpf_register_stat();
}
late_initcall(cachebpf_init);
