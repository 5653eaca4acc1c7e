// SPDX-License-Identifier: GPL-2.0
//go:build ignore

/*
 * LHD, least hit density (Beckmann, Chen and Cidon, NSDI 2018).
 *
 * Folios fall into classes by their ages at their last two hits. Each class
 * records at which ages its folios were hit and evicted. From that follows, for
 * each age, the hits that a folio can still expect for the time that it will
 * stay. Eviction samples folios and takes those with the lowest such density.
 *
 * Unlike in the paper, a folio is expected to stay for as long as that pays,
 * not until the age at which others were evicted. Otherwise the first evictions
 * justify all later ones, and chance decides whether a loop is ever learnt.
 *
 * Ages are counted in uses and binned on a log scale, so one table suits every
 * cache size and needs no coarsening. Reconfiguration does two classes at a
 * time, during eviction.
 */
#include <cachebpf.h>

CACHEBPF_ABOUT("Learns at which ages pages are hit, and evicts those that promise the fewest hits.",
	       "Long, steady workloads with mixed patterns, loops included.",
	       "Short runs and abrupt changes. It spends the most CPU on each eviction.");
CACHEBPF_CANDIDATE();

CACHEBPF_PARAM(sample, 16, 2, 64, "The folios that are scored for each victim.");

/* One class for folios with no hit yet, 15 for those with one, and 15 for the rest */
#define CLASSES 32
#define AGE_CLASSES 15
#define AGE_BINS 128 /* four for each power of two */

#define ONE_EVENT 64 /* counts decay, so they have a fraction */
#define DECAY 16 /* each turn of a class takes 1/16 off */
#define PRIOR_HITS (8 * ONE_EVENT) /* the weight of the first guess */
#define CERTAIN (1ULL << 16) /* a probability of 1 */
#define MAX_COST (1ULL << 40) /* keeps products with a probability in range */
#define MAX_PERIOD (1ULL << 20) /* the uses in which every class has its turn */

/* A few folios stay for long whatever their rank, or late hits could never be learnt. */
#define EXPLORE_ONE_IN 256
#define EXPLORE_CAPACITIES 16
/* Its multiples spread explorers more evenly than a hash does, and follow no loop's period. */
#define GOLDEN_RATIO 0x9e3779b9U
/* Readers may still be in folios younger than this. */
#define MIN_AGE 16

union tag {
	u64 state;
	struct {
		u32 last_use;
		u8 class_id;
		u8 last_hit_bin;
		bool explorer;
	};
};

struct bin {
	u32 hits, evictions;
	/* The time spent for each hit: the inverse of the density, which needs no fraction */
	u64 cost;
};

static struct bin bins[CLASSES * AGE_BINS];
static cachebpf_list folios, newcomers;
static u32 now, last_reconfiguration, next_class, victim_class;
static u64 explorer_life;

static __always_inline struct bin *bin_at(u32 class_id, u32 age_bin)
{
	u64 index = class_id * AGE_BINS + age_bin;

	barrier_var(index);
	return &bins[index % (CLASSES * AGE_BINS)];
}

static __always_inline u32 bin_of(u32 age)
{
	u32 octave = cachebpf_bit_length(age >> 3);

	return 4 * octave + (age >> octave);
}

static __always_inline u64 first_age_in(u32 age_bin)
{
	return age_bin < 4 ? age_bin : (4ULL + age_bin % 4) << (age_bin / 4 - 1);
}

static __always_inline u32 age_of(union tag tag)
{
	u32 age = now - tag.last_use;

	/* Racing hits can set the clock back a little. */
	return age > -(1U << 20) ? 0 : age;
}

/* Until there is data: LRU, with a head start for folios that were hit */
static __always_inline u64 guess_cost(u32 class_id, u64 age)
{
	return (age + 1) * (class_id ? 1 : 2);
}

static __always_inline void touch(cachebpf_folio folio, union tag tag)
{
	tag.last_use = now++;
	tag.explorer = tag.last_use * GOLDEN_RATIO < ~0U / EXPLORE_ONE_IN;
	cachebpf_folio_set_state(folio, tag.state);
}

static int lhd_init(void)
{
	folios = cachebpf_list_create();
	newcomers = cachebpf_list_create();
	return 0;
}

/* Sampling goes round the list from its head, so this has the oldest newcomer judged next. */
static long introduce(u32 index, void *unused)
{
	cachebpf_folio folio = cachebpf_list_head(newcomers);

	return !folio || cachebpf_list_move(folios, folio, CACHEBPF_HEAD);
}

static void lhd_added(cachebpf_folio folio)
{
	touch(folio, (union tag){});
	cachebpf_list_add(newcomers, folio, CACHEBPF_TAIL);
	if (cachebpf_list_pages(newcomers) > cachebpf_capacity() / 8)
		introduce(0, NULL);
}

static void lhd_accessed(cachebpf_folio folio)
{
	union tag tag = { cachebpf_folio_state(folio) };
	u32 age = age_of(tag), age_bin = bin_of(age);
	u32 age_class = cachebpf_bit_length((age + first_age_in(tag.last_hit_bin)) >> 2) / 2;

	bin_at(tag.class_id, age_bin)->hits += ONE_EVENT;
	tag.class_id = 1 + (tag.class_id ? AGE_CLASSES : 0) + min(age_class, AGE_CLASSES - 1U);
	tag.last_hit_bin = age_bin;
	touch(folio, tag);
}

static void lhd_removed(cachebpf_folio folio)
{
	union tag tag = { cachebpf_folio_state(folio) };

	bin_at(tag.class_id, bin_of(age_of(tag)))->evictions += ONE_EVENT;
	victim_class = tag.class_id;
}

static u32 reconfigured_class;
static bool decaying;

/* What lies past the bin at hand, which goes from the oldest down */
static struct {
	u64 events;
	/* What a folio that gets there can expect, in parts of CERTAIN */
	u64 hits, lifetime;
} older;

static long reconfigure_bin(u32 index, void *unused)
{
	u32 age_bin = AGE_BINS - 1 - index;
	struct bin *bin = bin_at(reconfigured_class, age_bin);
	u64 age = first_age_in(age_bin), width = first_age_in(age_bin + 1) - age;
	u64 events = (u64)bin->hits + bin->evictions;
	/* Older folios went through all of this bin, and its own through half. */
	u64 spent = older.events * width + events * width / 2;
	u64 guessed = PRIOR_HITS * guess_cost(reconfigured_class, age);
	u64 cost = min((spent + guessed) / (bin->hits + PRIOR_HITS), MAX_COST);
	u64 hit_chance = CERTAIN * width / (cost + width / 2 + 1) ?: 1;

	/* If what follows is worse than this bin, a folio would not stay for it. */
	if (older.lifetime > cost * older.hits)
		older.hits = older.lifetime = 0;
	older.hits = hit_chance + older.hits * (CERTAIN - hit_chance) / CERTAIN;
	older.lifetime = hit_chance * cost + older.lifetime / CERTAIN * (CERTAIN - hit_chance);
	older.events += events;
	bin->cost = older.lifetime / older.hits;

	if (decaying) {
		bin->hits -= (bin->hits + DECAY - 1) / DECAY;
		bin->evictions -= (bin->evictions + DECAY - 1) / DECAY;
	}
	return 0;
}

static __always_inline void reconfigure(u32 class_id, bool decay)
{
	reconfigured_class = class_id;
	decaying = decay;
	older = (typeof(older)){};
	bpf_loop(AGE_BINS, reconfigure_bin, NULL, 0);
}

CACHEBPF_SCORER(hit_density, folio)
{
	union tag tag = { cachebpf_folio_state(folio) };
	u32 age = age_of(tag);
	u64 cost;

	if (age < MIN_AGE || (tag.explorer && age < explorer_life))
		return 0;
	cost = bin_at(tag.class_id, bin_of(age))->cost ?: guess_cost(tag.class_id, age);
	return -(cost * cachebpf_folio_pages(folio));
}

static void lhd_evict(u64 pages_wanted)
{
	u64 capacity = cachebpf_capacity(), victims = min(pages_wanted, CACHEBPF_MAX_RANKED);

	if (now - last_reconfiguration >= min(capacity, MAX_PERIOD) / CLASSES) {
		last_reconfiguration = now;
		reconfigure(next_class, true);
		next_class = (next_class + 1) % CLASSES;
		/* The class that is losing folios cannot wait for its turn. */
		reconfigure(victim_class, false);
	}
	explorer_life = EXPLORE_CAPACITIES * capacity;
	/*
	 * An engine's batch takes several rounds. If the first saw all newcomers, it could
	 * evict only some, and the others would have to evict better folios in their place.
	 */
	bpf_loop(victims + victims / 8 + 1, introduce, NULL, 0);
	cachebpf_list_evict_lowest(folios, hit_density, sample * victims);
}

CACHEBPF_POLICY(.policy_init = lhd_init, .folio_added = lhd_added, .folio_accessed = lhd_accessed,
		.evict_folios = lhd_evict, .folio_removed = lhd_removed, .approximate = true);
