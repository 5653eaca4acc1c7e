/* What phases.c needs of a key-value store. Each of these ends the program on a failure. */
#ifndef STORE_H
#define STORE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* `hint` is what scan threads tell fadvise: "dontneed", "noreuse", "sequential", or "" for nothing. */
void store_open(const char *dir, const char *hint);
/* Returns whether the record is there. */
bool store_get(const char *key, size_t key_bytes);
void store_put(const char *key, size_t key_bytes, const char *value, size_t value_bytes);
/* `scan` says that the thread does nothing but long ranges. */
void store_range(const char *key, size_t key_bytes, uint32_t records, bool scan);
/* Leaves a store that has just been filled in the shape that runs begin with. */
void store_settle_and_close(void);

#ifdef __cplusplus
}
#endif

#endif /* STORE_H */
