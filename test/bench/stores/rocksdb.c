/* RocksDB, for phases.c */
#include <err.h>
#include <rocksdb/c.h>

#include "store.h"

static rocksdb_t *db;
static rocksdb_readoptions_t *reading;
static rocksdb_writeoptions_t *writing;

static void check(char *error)
{
	if (error)
		errx(1, "%s", error);
}

/*
 * What RocksDB's "Setup Options and Basic Tuning" advises, without compression. The
 * store is small, so its buffers and files are a sixteenth of their default sizes.
 */
void store_open(const char *dir, const char *hint)
{
	rocksdb_block_based_table_options_t *table = rocksdb_block_based_options_create();
	rocksdb_options_t *options = rocksdb_options_create();
	char *error = NULL;

	if (*hint)
		errx(2, "RocksDB takes no hint");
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
}

void store_put(const char *key, size_t key_bytes, const char *value, size_t value_bytes)
{
	char *error = NULL;

	rocksdb_put(db, writing, key, key_bytes, value, value_bytes, &error);
	check(error);
}

bool store_get(const char *key, size_t key_bytes)
{
	char *error = NULL;
	rocksdb_pinnableslice_t *record = rocksdb_get_pinned(db, reading, key, key_bytes, &error);
	bool found = record;

	check(error);
	rocksdb_pinnableslice_destroy(record);
	return found;
}

void store_range(const char *key, size_t key_bytes, uint32_t records, bool scan)
{
	rocksdb_iterator_t *at = rocksdb_create_iterator(db, reading);
	char *error = NULL;

	for (rocksdb_iter_seek(at, key, key_bytes); rocksdb_iter_valid(at) && --records;)
		rocksdb_iter_next(at);
	rocksdb_iter_get_error(at, &error);
	check(error);
	rocksdb_iter_destroy(at);
}

void store_settle_and_close(void)
{
	rocksdb_compact_range(db, NULL, 0, NULL, 0);
	rocksdb_close(db);
}
