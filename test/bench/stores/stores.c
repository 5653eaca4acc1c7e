/*
 * usage: stores lmdb|lmdb-exact|sqlite FILE [RECORDS]
 *
 * With RECORDS, fills a store. Without, maps it, and for each 32-bit key on its
 * standard input reads that record and writes one byte. Both keep their defaults,
 * but for the size of the mapping. lmdb-exact turns read-ahead off.
 */
#include <arpa/inet.h>
#include <err.h>
#include <lmdb.h>
#include <sqlite3.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define VALUE_BYTES 1000

static char value[VALUE_BYTES];

#define CHECK(call, success)                           \
	do {                                           \
		int result = (call);                   \
		if (result != (success))               \
			errx(1, #call ": %d", result); \
	} while (0)

static int next_key(uint32_t *key)
{
	return read(STDIN_FILENO, key, sizeof(*key)) == sizeof(*key);
}

static void answer(const char *found, size_t size)
{
	if (size != sizeof(value) || memcmp(found, value, size))
		errx(1, "a record is wrong");
	CHECK(write(STDOUT_FILENO, found, 1), 1);
}

static void use_lmdb(const char *path, uint32_t records, int options)
{
	int flags = records ? 0 : MDB_RDONLY;
	uint32_t key, ordered;
	MDB_val name = { sizeof(ordered), &ordered }, data = { sizeof(value), value };
	MDB_env *env;
	MDB_txn *txn;
	MDB_dbi dbi;

	CHECK(mdb_env_create(&env), 0);
	CHECK(mdb_env_set_mapsize(env, 1ULL << 40), 0);
	CHECK(mdb_env_open(env, path, flags | options | MDB_NOSUBDIR | MDB_NOLOCK, 0644), 0);
	CHECK(mdb_txn_begin(env, NULL, flags, &txn), 0);
	CHECK(mdb_dbi_open(txn, NULL, 0, &dbi), 0);
	for (key = 0; key < records; key++) {
		ordered = htonl(key);
		CHECK(mdb_put(txn, dbi, &name, &data, MDB_APPEND), 0);
	}
	while (!records && next_key(&key)) {
		ordered = htonl(key);
		CHECK(mdb_get(txn, dbi, &name, &data), 0);
		answer(data.mv_data, data.mv_size);
	}
	CHECK(mdb_txn_commit(txn), 0);
	mdb_env_close(env);
}

static void use_sqlite(const char *path, uint32_t records)
{
	const char *setup = records ? "CREATE TABLE t(k INTEGER PRIMARY KEY, v BLOB); BEGIN" :
				      "PRAGMA mmap_size = 2000000000; BEGIN";
	const char *query = records ? "INSERT INTO t VALUES(?, ?)" : "SELECT v FROM t WHERE k = ?";
	sqlite3_stmt *statement;
	uint32_t key;
	sqlite3 *db;

	CHECK(sqlite3_open(path, &db), SQLITE_OK);
	CHECK(sqlite3_exec(db, setup, NULL, NULL, NULL), SQLITE_OK);
	CHECK(sqlite3_prepare_v2(db, query, -1, &statement, NULL), SQLITE_OK);
	for (key = 0; key < records; key++) {
		sqlite3_bind_int64(statement, 1, key);
		sqlite3_bind_blob(statement, 2, value, sizeof(value), SQLITE_STATIC);
		CHECK(sqlite3_step(statement), SQLITE_DONE);
		sqlite3_reset(statement);
	}
	while (!records && next_key(&key)) {
		const char *found;

		sqlite3_bind_int64(statement, 1, key);
		CHECK(sqlite3_step(statement), SQLITE_ROW);
		found = sqlite3_column_blob(statement, 0);
		answer(found, sqlite3_column_bytes(statement, 0));
		sqlite3_reset(statement);
	}
	sqlite3_finalize(statement);
	CHECK(sqlite3_exec(db, "COMMIT", NULL, NULL, NULL), SQLITE_OK);
	CHECK(sqlite3_close(db), SQLITE_OK);
}

int main(int argc, char **argv)
{
	uint32_t records = argc == 4 ? strtoul(argv[3], NULL, 10) : 0;

	memset(value, 'v', sizeof(value));
	if ((argc == 3 || records) && !strcmp(argv[1], "lmdb"))
		use_lmdb(argv[2], records, 0);
	else if ((argc == 3 || records) && !strcmp(argv[1], "lmdb-exact"))
		use_lmdb(argv[2], records, MDB_NORDAHEAD);
	else if ((argc == 3 || records) && !strcmp(argv[1], "sqlite"))
		use_sqlite(argv[2], records);
	else
		errx(2, "usage: stores lmdb|lmdb-exact|sqlite FILE [RECORDS]");
	return 0;
}
