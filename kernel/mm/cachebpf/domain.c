// SPDX-License-Identifier: GPL-2.0
/*
 * The life of a domain: attach, inheritance down the cgroup tree, and teardown.
 */
#include <linux/cgroup.h>
#include <linux/slab.h>

#include "internal.h"

DEFINE_STATIC_KEY_FALSE(cachebpf_enabled_key);

static DEFINE_MUTEX(cachebpf_attach_mutex);
static DEFINE_MUTEX(cachebpf_mutex);
/* Newest first. A stopped domain stays until its link is closed, to say why it stopped. */
static LIST_HEAD(cachebpf_domains);

static struct cachebpf_domain *attached_to(struct mem_cgroup *memcg)
{
	u64 id = cgroup_id(memcg->css.cgroup);
	struct cachebpf_domain *domain;

	lockdep_assert_held(&cachebpf_mutex);
	list_for_each_entry(domain, &cachebpf_domains, domains) {
		if (domain->cgroup_id == id)
			return domain;
	}
	return NULL;
}

static void inherit(struct mem_cgroup *memcg)
{
	struct cachebpf_domain *domain = attached_to(memcg);
	struct mem_cgroup *parent = parent_mem_cgroup(memcg);

	if (!cachebpf_active(domain) || domain->memcg != memcg)
		domain = parent ? rcu_dereference_protected(parent->cachebpf, true) : NULL;
	rcu_assign_pointer(memcg->cachebpf, domain);
}

/* Dying cgroups take part too: their folios still count against their ancestors. */
static void inherit_below(struct mem_cgroup *root)
{
	struct cgroup_subsys_state *css;

	guard(rcu)();
	css_for_each_descendant_pre(css, &root->css)
		inherit(mem_cgroup_from_css(css));
}

/* The policy in force on @memcg, with a reference */
struct cachebpf_domain *cachebpf_get_effective(struct mem_cgroup *memcg)
{
	struct cachebpf_domain *domain;

	guard(rcu)();
	domain = rcu_dereference(memcg->cachebpf);
	if (!cachebpf_active(domain))
		return NULL;
	refcount_inc(&domain->refs);
	return domain;
}

/* The policy last attached to @memcg itself, active or not, with a reference */
struct cachebpf_domain *cachebpf_get_attached(struct mem_cgroup *memcg)
{
	struct cachebpf_domain *domain;

	guard(mutex)(&cachebpf_mutex);
	domain = attached_to(memcg);
	if (domain)
		refcount_inc(&domain->refs);
	return domain;
}

/* The pages that the cgroup can take before it is at a limit, or the host is full */
unsigned long cachebpf_room(struct cachebpf_domain *domain)
{
	unsigned long room = global_zone_page_state(NR_FREE_PAGES);

	for (struct mem_cgroup *m = domain->memcg; m; m = parent_mem_cgroup(m)) {
		unsigned long limit = min(READ_ONCE(m->memory.max), READ_ONCE(m->memory.high));
		unsigned long used = page_counter_read(&m->memory);

		room = min(room, limit - min(limit, used));
	}
	return room;
}

void cachebpf_put(struct cachebpf_domain *domain)
{
	if (refcount_dec_and_test(&domain->refs)) {
		free_cpumask_var(domain->deferring);
		free_percpu(domain->cpus);
		kfree(domain);
	}
}

/* Ends the policy's calls at once, from any context. The rest needs to sleep. */
void cachebpf_stop(struct cachebpf_domain *domain, enum cachebpf_state state)
{
	if (cmpxchg(&domain->state, CACHEBPF_ACTIVE, state) == CACHEBPF_ACTIVE)
		queue_work(system_unbound_wq, &domain->retire_work);
}

/*
 * A worker adopts, since a large cache takes seconds, and BPF holds a mutex of the
 * whole host while a link comes or goes. Until then the folios are the kernel's.
 */
void cachebpf_start_adoption(struct cachebpf_domain *domain)
{
	guard(rcu)();
	if (cachebpf_active(domain))
		queue_work(system_unbound_wq, &domain->adopt_work);
}

static void adopt(struct work_struct *work)
{
	cachebpf_adopt(container_of(work, struct cachebpf_domain, adopt_work));
}

static void retire(struct work_struct *work)
{
	struct cachebpf_domain *domain = container_of(work, typeof(*domain), retire_work), *heir;
	struct mem_cgroup *memcg = domain->memcg;

	scoped_guard(mutex, &cachebpf_mutex)
		inherit_below(memcg);
	synchronize_rcu();
	cancel_work_sync(&domain->adopt_work);
	cancel_work_sync(&domain->trim_work);
	cancel_delayed_work_sync(&domain->retrim_work);
	cancel_delayed_work_sync(&domain->cap.work);
	cachebpf_memory_free(domain);

	/* An ancestor's policy takes the folios over. A replacement adopts them by itself. */
	heir = cachebpf_get_effective(memcg);
	if (heir) {
		if (heir->cgroup_id != domain->cgroup_id)
			cachebpf_start_adoption(heir);
		cachebpf_put(heir);
	}
	mem_cgroup_put(memcg);
	static_branch_dec(&cachebpf_enabled_key);
}

static void trim(struct work_struct *work)
{
	cachebpf_trim(container_of(work, struct cachebpf_domain, trim_work));
}

static void retrim(struct work_struct *work)
{
	cachebpf_trim(container_of(work, struct cachebpf_domain, retrim_work.work));
}

static struct mem_cgroup *get_memcg(u64 id)
{
	struct cgroup *cgroup = cgroup_get_from_id(id);
	struct cgroup_subsys_state *css;
	bool has_memcg;

	if (IS_ERR(cgroup))
		return ERR_CAST(cgroup);
	css = cgroup_get_e_css(cgroup, &memory_cgrp_subsys);
	has_memcg = css && css->cgroup == cgroup && css->parent;
	cgroup_put(cgroup);
	if (has_memcg)
		return mem_cgroup_from_css(css);
	if (css)
		css_put(css);
	return ERR_PTR(-EOPNOTSUPP);
}

static struct cachebpf_domain *create(const struct cachebpf_ops *ops, struct bpf_link *link)
{
	struct cachebpf_domain *domain;
	struct mem_cgroup *memcg = get_memcg(ops->cgroup_id);

	if (IS_ERR(memcg))
		return ERR_CAST(memcg);
	domain = kzalloc(struct_size(domain, parked, nr_node_ids), GFP_KERNEL);
	if (!domain) {
		mem_cgroup_put(memcg);
		return ERR_PTR(-ENOMEM);
	}
	domain->ops = ops;
	domain->link = link;
	domain->memcg = memcg;
	domain->cgroup_id = ops->cgroup_id;
	strscpy(domain->name, ops->name);
	domain->saturated = CACHEBPF_NO_STATE;
	domain->cap.pages = ULONG_MAX;
	domain->cap.wake_at = ULONG_MAX;
	memset32(domain->watched, U32_MAX, CACHEBPF_NR_OPS);
	spin_lock_init(&domain->lock);
	refcount_set(&domain->refs, 1);
	INIT_LIST_HEAD(&domain->domains);
	INIT_WORK(&domain->retire_work, retire);
	INIT_WORK(&domain->adopt_work, adopt);
	INIT_WORK(&domain->trim_work, trim);
	INIT_DELAYED_WORK(&domain->retrim_work, retrim);
	INIT_DELAYED_WORK(&domain->cap.work, cachebpf_keep_cap);
	static_branch_inc(&cachebpf_enabled_key);
	return domain;
}

static void destroy(struct cachebpf_domain *domain)
{
	cachebpf_stop(domain, CACHEBPF_DETACHED);
	/* Whoever stopped it first did so under RCU or the mutex, and has now queued the work. */
	scoped_guard(mutex, &cachebpf_mutex)
		list_del(&domain->domains);
	if (READ_ONCE(domain->state) > CACHEBPF_GONE)
		synchronize_rcu();
	flush_work(&domain->retire_work);
	cachebpf_put(domain);
}

static int init_policy(struct cachebpf_domain *domain)
{
	struct cachebpf_call *call;
	int result;

	if (cachebpf_memory_init(domain))
		return -ENOMEM;
	call = cachebpf_enter(domain, CACHEBPF_OP_INIT);
	if (!call)
		return -EBUSY;
	result = domain->ops->policy_init();
	cachebpf_exit(call);
	domain->passive = result == CACHEBPF_INIT_PASSIVE;
	cachebpf_plan_reuses(domain);
	return result < 0 || !cachebpf_active(domain) ? -ECANCELED : 0;
}

/* Puts the domain in force. *@outer is the ancestor's domain that it takes folios from. */
static int publish(struct cachebpf_domain *domain, struct cachebpf_domain **outer)
{
	struct cachebpf_domain *replaced;

	guard(mutex)(&cachebpf_mutex);
	if (css_is_dying(&domain->memcg->css))
		return -ENOENT;
	*outer = cachebpf_get_effective(parent_mem_cgroup(domain->memcg));
	rcu_assign_pointer(domain->previous, *outer);
	replaced = attached_to(domain->memcg);
	/* First, since a domain must not be active once removals pass it by. */
	if (replaced) {
		domain->sample = READ_ONCE(replaced->sample);
		cachebpf_stop(replaced, CACHEBPF_REPLACED);
	}
	list_add(&domain->domains, &cachebpf_domains);
	inherit_below(domain->memcg);
	return 0;
}

int cachebpf_attach(const struct cachebpf_ops *ops, struct bpf_link *link)
{
	struct cachebpf_domain *domain, *outer = NULL;
	struct mem_cgroup *memcg;
	int err;

	guard(mutex)(&cachebpf_attach_mutex);
	domain = create(ops, link);
	if (IS_ERR(domain))
		return PTR_ERR(domain);
	/* The domain lets go of its own reference as soon as it stops. */
	memcg = domain->memcg;
	css_get(&memcg->css);

	err = init_policy(domain) ?: publish(domain, &outer);
	if (outer) {
		synchronize_rcu();
		cachebpf_disown(outer);
		RCU_INIT_POINTER(domain->previous, NULL);
		synchronize_rcu();
		cachebpf_put(outer);
	}
	if (err)
		destroy(domain);
	else
		cachebpf_start_adoption(domain);
	mem_cgroup_put(memcg);
	return err;
}

void cachebpf_detach(struct bpf_link *link)
{
	struct cachebpf_domain *domain, *found = NULL;

	scoped_guard(mutex, &cachebpf_mutex) {
		list_for_each_entry(domain, &cachebpf_domains, domains) {
			if (domain->link == link)
				found = domain;
		}
	}
	if (!WARN_ON_ONCE(!found))
		destroy(found);
}

void cachebpf_memcg_online(struct mem_cgroup *memcg)
{
	guard(mutex)(&cachebpf_mutex);
	inherit(memcg);
}

void cachebpf_memcg_offline(struct mem_cgroup *memcg)
{
	struct cachebpf_domain *domain;

	guard(mutex)(&cachebpf_mutex);
	domain = attached_to(memcg);
	if (domain && domain->memcg == memcg)
		cachebpf_stop(domain, CACHEBPF_GONE);
}
