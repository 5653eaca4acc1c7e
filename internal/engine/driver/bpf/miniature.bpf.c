// SPDX-License-Identifier: GPL-2.0
/*
 * The simulator for caches of a few hundred pages, several of which run for one
 * container. It lacks the queues that make up most of the portable driver's memory.
 */
#define __CACHEBPF_MINIATURE
#define CACHEBPF_QUEUE_EVENTS 1
#define CACHEBPF_MAX_VICTIMS 80
#define CACHEBPF_MAX_CURBED 1
#define CACHEBPF_REPLAY_REQUESTS 496
#define CACHEBPF_REPLAY_THREADS 1

#include "simulator.h"
