/*
 * usage: rocksdb DIR [RECORDS]
 *
 * With RECORDS, fills a store. Without, stands in for the workload program: it does the
 * operations of package op on its standard input, and reports each phase as JSON.
 */
#define _GNU_SOURCE
#include <err.h>
#include <inttypes.h>
#include <pthread.h>
#include <rocksdb/c.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define KEY_BYTES 24
#define VALUE_BYTES 1000
#define WORKERS 8
#define SCANNERS 2
/* The gets wait while so many scans do, so that the mix is the same from start to end. */
#define MAX_SCANS (2 * SCANNERS)
#define MAX_MICROS 100000

enum kind {
	MARK,
	GET,
	GET_NEW,
	PUT,
	UPDATE,
	RANGE,
	SCAN
};

struct op {
	uint8_t kind;
	uint32_t record, size;
} __attribute__((packed));

static rocksdb_t *db;
static rocksdb_readoptions_t *reading, *scanning;
static rocksdb_writeoptions_t *writing;
static const char value[VALUE_BYTES];

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t scans_changed = PTHREAD_COND_INITIALIZER;

/* Under the lock */
static struct phase {
	double start;
	bool ended;
	unsigned int ops, reads, scans_queued, scans_taken;
} phase;
static struct op scans[MAX_SCANS];
static uint32_t latencies[MAX_MICROS + 1];

static void check(char *error)
{
	if (error)
		errx(1, "%s", error);
}

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

/* As op.Place */
static uint64_t place_of(uint32_t record)
{
	uint64_t x = (record + 1ULL) * 0x9e3779b97f4a7c15;

	return (x ^ x >> 29) * 0xbf58476d1ce4e5b9;
}

static void spell(char key[KEY_BYTES], uint64_t place)
{
	for (int i = KEY_BYTES - 1; i >= 0; i--, place >>= 4)
		key[i] = "0123456789abcdef"[place & 15];
}

/*
 * What RocksDB's "Setup Options and Basic Tuning" advises, without compression. The
 * store is small, so its buffers and files are a sixteenth of their default sizes.
 */
static void open_store(const char *dir)
{
	rocksdb_block_based_table_options_t *table = rocksdb_block_based_options_create();
	rocksdb_options_t *options = rocksdb_options_create();
	char *error = NULL;

	rocksdb_block_based_options_set_filter_policy(table, rocksdb_filterpolicy_create_bloom(10));
	rocksdb_block_based_options_set_block_cache(table, rocksdb_cache_create_lru(8 << 20));
	rocksdb_options_set_block_based_table_factory(options, table);
	rocksdb_options_set_create_if_missing(options, true);
	rocksdb_options_set_compression(options, rocksdb_no_compression);
	rocksdb_options_set_level_compaction_dynamic_level_bytes(options, true);
	rocksdb_options_set_write_buffer_size(options, 4 << 20);
	rocksdb_options_set_target_file_size_base(options, 4 << 20);
	rocksdb_options_set_max_bytes_for_level_base(options, 16 << 20);
	db = rocksdb_open(options, dir, &error);
	check(error);
	reading = rocksdb_readoptions_create();
	writing = rocksdb_writeoptions_create();
	/* Its advice for bulk scans: spare the block cache, and read ahead. */
	scanning = rocksdb_readoptions_create();
	rocksdb_readoptions_set_fill_cache(scanning, false);
	rocksdb_readoptions_set_readahead_size(scanning, 256 << 10);
}

static void put(const char *key)
{
	char *error = NULL;

	rocksdb_put(db, writing, key, KEY_BYTES, value, sizeof(value), &error);
	check(error);
}

static void get(const char *key, bool must_exist)
{
	char *error = NULL;
	rocksdb_pinnableslice_t *found = rocksdb_get_pinned(db, reading, key, KEY_BYTES, &error);

	check(error);
	if (!found && must_exist)
		errx(1, "a record is missing");
	rocksdb_pinnableslice_destroy(found);
}

static void range(const rocksdb_readoptions_t *how, const char *key, uint32_t records)
{
	rocksdb_iterator_t *at = rocksdb_create_iterator(db, how);
	char *error = NULL;

	for (rocksdb_iter_seek(at, key, KEY_BYTES); rocksdb_iter_valid(at) && --records;)
		rocksdb_iter_next(at);
	rocksdb_iter_get_error(at, &error);
	check(error);
	rocksdb_iter_destroy(at);
}

static void perform(struct op op)
{
	char key[KEY_BYTES];

	spell(key, place_of(op.record));
	if (op.kind == RANGE || op.kind == SCAN)
		range(op.kind == SCAN ? scanning : reading, key, op.size);
	else if (op.kind != PUT)
		get(key, op.kind != GET_NEW);
	if (op.kind == PUT || op.kind == UPDATE)
		put(key);
}

/* Needs the lock. Queues the scans that it passes, and returns false at the phase's end. */
static bool next(struct op *op)
{
	while (!phase.ended) {
		if (phase.scans_queued - phase.scans_taken == MAX_SCANS) {
			pthread_cond_wait(&scans_changed, &lock);
			continue;
		}
		if (fread_unlocked(op, sizeof(*op), 1, stdin) != 1)
			_Exit(ferror(stdin));
		phase.start = phase.start ?: now();
		if (op->kind != MARK && op->kind != SCAN)
			return true;
		if (op->kind == MARK)
			phase.ended = true;
		else
			scans[phase.scans_queued++ % MAX_SCANS] = *op;
		pthread_cond_broadcast(&scans_changed);
	}
	return false;
}

static void *work(void *unused)
{
	struct op op;

	pthread_mutex_lock(&lock);
	while (next(&op)) {
		double start, micros;

		pthread_mutex_unlock(&lock);
		start = now();
		perform(op);
		micros = (now() - start) * 1e6;
		pthread_mutex_lock(&lock);
		phase.ops++;
		if (op.kind != PUT) {
			phase.reads++;
			latencies[micros < MAX_MICROS ? (int)micros : MAX_MICROS]++;
		}
	}
	pthread_mutex_unlock(&lock);
	return NULL;
}

static void *scan(void *unused)
{
	pthread_setname_np(pthread_self(), "scan");
	pthread_mutex_lock(&lock);
	while (phase.scans_taken < phase.scans_queued || !phase.ended) {
		struct op op;

		if (phase.scans_taken == phase.scans_queued) {
			pthread_cond_wait(&scans_changed, &lock);
			continue;
		}
		op = scans[phase.scans_taken++ % MAX_SCANS];
		pthread_cond_broadcast(&scans_changed);
		pthread_mutex_unlock(&lock);
		perform(op);
		pthread_mutex_lock(&lock);
	}
	pthread_mutex_unlock(&lock);
	return NULL;
}

/* Also empties the counts for the next phase. */
static double take_p99(void)
{
	uint64_t seen = 0;
	int p99 = 0;

	for (int micros = 0; micros <= MAX_MICROS; micros++) {
		if (latencies[micros] && seen <= phase.reads * 99ULL / 100)
			p99 = micros;
		seen += latencies[micros];
		latencies[micros] = 0;
	}
	return p99 / 1e6;
}

static void run_phase(void)
{
	pthread_t threads[WORKERS + SCANNERS];
	double seconds = 0;

	phase = (struct phase){};
	for (int i = 0; i < WORKERS + SCANNERS; i++) {
		if (pthread_create(&threads[i], NULL, i < WORKERS ? work : scan, NULL))
			errx(1, "cannot start a thread");
	}
	for (int i = 0; i < WORKERS + SCANNERS; i++) {
		pthread_join(threads[i], NULL);
		if (i == WORKERS - 1)
			seconds = now() - phase.start;
	}
	printf("{\"ops\":%u,\"seconds\":%f,\"p99\":%f,\"scans_per_second\":%f}\n", phase.ops,
	       seconds, take_p99(), phase.scans_taken / (now() - phase.start));
	fflush(stdout);
}

static int compare(const void *a, const void *b)
{
	return (*(uint64_t *)a > *(uint64_t *)b) - (*(uint64_t *)a < *(uint64_t *)b);
}

static void fill(uint32_t records)
{
	uint64_t *places = calloc(records, sizeof(*places));
	char key[KEY_BYTES];

	if (!places)
		err(1, "fill");
	for (uint32_t i = 0; i < records; i++)
		places[i] = place_of(i);
	qsort(places, records, sizeof(*places), compare);
	rocksdb_writeoptions_disable_WAL(writing, true);
	for (uint32_t i = 0; i < records; i++) {
		spell(key, places[i]);
		put(key);
	}
	rocksdb_compact_range(db, NULL, 0, NULL, 0);
	rocksdb_close(db);
}

int main(int argc, char **argv)
{
	if (argc != 2 && argc != 3)
		errx(2, "usage: rocksdb DIR [RECORDS]");
	open_store(argv[1]);
	while (argc == 2)
		run_phase();
	fill(strtoul(argv[2], NULL, 10));
	return 0;
}
