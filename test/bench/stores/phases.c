/*
 * usage: STORE [--hint=HINT] [--fill] KEY_BYTES
 *
 * Stands in for the workload program, on a store in the current directory: it does the operations
 * of package op on its standard input, and reports each phase as JSON. --fill does them in order.
 */
#define _GNU_SOURCE
#include <err.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "store.h"

#define LEAST_KEY_BYTES 16
#define MOST_KEY_BYTES 255
#define MOST_VALUE_BYTES (1 << 20)
#define WORKERS 8
#define SCANNERS 2
/* No get waits for a scan. Those that find so many waiting are left out, as are all that wait at a phase's end. */
#define MAX_SCANS 64
/* Latencies are counted in steps of so many microseconds. */
#define STEP_MICROS 10
#define MAX_STEPS 50000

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

static size_t key_bytes;
static char value[MOST_VALUE_BYTES];

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t scans_changed = PTHREAD_COND_INITIALIZER;

/* Under the lock */
static struct phase {
	double start;
	bool ended;
	unsigned int ops, reads, scans_queued, scans_taken;
} phase;
static struct op scans[MAX_SCANS];
static uint32_t latencies[MAX_STEPS + 1];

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

static void spell(char *key, uint64_t place)
{
	for (int i = key_bytes - 1; i >= 0; i--, place >>= 4)
		key[i] = "0123456789abcdef"[place & 15];
}

static void perform(struct op op)
{
	char key[MOST_KEY_BYTES];

	spell(key, place_of(op.record));
	if (op.kind == RANGE || op.kind == SCAN)
		store_range(key, key_bytes, op.size, op.kind == SCAN);
	else if (op.kind != PUT && !store_get(key, key_bytes) && op.kind != GET_NEW)
		errx(1, "a record is missing");
	if (op.kind == PUT || op.kind == UPDATE)
		store_put(key, key_bytes, value, op.size);
}

/* Needs the lock. Queues the scans that it passes, and returns false at the phase's end. */
static bool next(struct op *op)
{
	while (!phase.ended) {
		if (fread_unlocked(op, sizeof(*op), 1, stdin) != 1)
			_Exit(ferror(stdin));
		phase.start = phase.start ?: now();
		if (op->kind != MARK && op->kind != SCAN)
			return true;
		if (op->kind == MARK)
			phase.ended = true;
		else if (phase.scans_queued - phase.scans_taken < MAX_SCANS)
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
		double start, steps;

		pthread_mutex_unlock(&lock);
		start = now();
		perform(op);
		steps = (now() - start) * 1e6 / STEP_MICROS;
		pthread_mutex_lock(&lock);
		phase.ops++;
		if (op.kind != PUT) {
			phase.reads++;
			latencies[steps < MAX_STEPS ? (int)steps : MAX_STEPS]++;
		}
	}
	pthread_mutex_unlock(&lock);
	return NULL;
}

static void *scan(void *unused)
{
	pthread_setname_np(pthread_self(), "scan");
	pthread_mutex_lock(&lock);
	while (!phase.ended) {
		struct op op;

		if (phase.scans_taken == phase.scans_queued) {
			pthread_cond_wait(&scans_changed, &lock);
			continue;
		}
		op = scans[phase.scans_taken++ % MAX_SCANS];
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

	for (int steps = 0; steps <= MAX_STEPS; steps++) {
		if (latencies[steps] && seen <= phase.reads * 99ULL / 100)
			p99 = steps + 1;
		seen += latencies[steps];
		latencies[steps] = 0;
	}
	return p99 * STEP_MICROS / 1e6;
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

int main(int argc, char **argv)
{
	const char *hint = "";
	bool fills = false;
	struct op op;

	for (int i = 1; i < argc; i++) {
		if (!strncmp(argv[i], "--hint=", strlen("--hint=")))
			hint = argv[i] + strlen("--hint=");
		else if (!strcmp(argv[i], "--fill"))
			fills = true;
		else
			key_bytes = strtoul(argv[i], NULL, 10);
	}
	if (key_bytes < LEAST_KEY_BYTES || key_bytes > MOST_KEY_BYTES)
		errx(2, "usage: STORE [--hint=HINT] [--fill] KEY_BYTES, which are 16 to 255");
	store_open(".", hint);
	while (!fills)
		run_phase();
	while (fread_unlocked(&op, sizeof(op), 1, stdin) == 1)
		perform(op);
	store_settle_and_close();
	return 0;
}
