/* LevelDB as the paper sets it up, for phases.c */
#include <err.h>
#include <fcntl.h>
#include <leveldb/cache.h>
#include <leveldb/db.h>
#include <leveldb/env.h>
#include <unistd.h>

#include <map>
#include <memory>
#include <string>

#include "store.h"

namespace
{

using leveldb::Slice;
using leveldb::Status;

leveldb::DB *db;
int advice;
thread_local bool scanning;

void check(const Status &status)
{
	if (!status.ok())
		errx(1, "%s", status.ToString().c_str());
}

/* A table that is read with pread. LevelDB's own would map its first thousand. */
class Table : public leveldb::RandomAccessFile
{
	const std::string path;
	const int plain;

	/* Advice holds for an open file, so scan threads have their own. */
	int hinted() const
	{
		thread_local std::string open_path;
		thread_local int fd = -1;

		if (open_path != path) {
			close(fd);
			open_path = path;
			if ((fd = open(path.c_str(), O_RDONLY)) < 0)
				err(1, "%s", path.c_str());
			posix_fadvise(fd, 0, 0, advice);
		}
		return fd;
	}

      public:
	Table(const std::string &path, int fd) : path(path), plain(fd)
	{
	}

	~Table() override
	{
		close(plain);
	}

	Status Read(uint64_t offset, size_t bytes, Slice *result, char *scratch) const override
	{
		const uint64_t page_mask = 4096 - 1;
		bool drops = scanning && advice == POSIX_FADV_DONTNEED;
		ssize_t got = pread(scanning && advice && !drops ? hinted() : plain, scratch, bytes,
				    offset);

		if (got < 0)
			return Status::IOError(path);
		*result = Slice(scratch, got);
		/* Only whole pages are dropped, and the last is still needed. */
		uint64_t first = offset & ~page_mask, end = (offset + got) & ~page_mask;
		if (drops && end > first)
			posix_fadvise(plain, first, end - first, advice);
		return Status::OK();
	}
};

struct Files : leveldb::EnvWrapper {
	Files() : EnvWrapper(Default())
	{
	}

	Status NewRandomAccessFile(const std::string &path,
				   leveldb::RandomAccessFile **file) override
	{
		int fd = open(path.c_str(), O_RDONLY);

		if (fd < 0)
			return Status::IOError(path);
		*file = new Table(path, fd);
		return Status::OK();
	}
};

std::string shape()
{
	std::string tables;

	db->GetProperty("leveldb.sstables", &tables);
	return tables;
}

} // namespace

/*
 * The defaults, so no Bloom filter, and compactions run. The paper's store has fifty times
 * as many tables as it may keep open. This comes as near to that as LevelDB allows.
 */
void store_open(const char *dir, const char *hint)
{
	const std::map<std::string, int> hints = { { "", POSIX_FADV_NORMAL },
						   { "dontneed", POSIX_FADV_DONTNEED },
						   { "noreuse", POSIX_FADV_NOREUSE },
						   { "sequential", POSIX_FADV_SEQUENTIAL } };
	leveldb::Options options;

	if (!hints.count(hint))
		errx(2, "unknown hint %s", hint);
	advice = hints.at(hint);
	options.create_if_missing = true;
	options.env = new Files;
	/* The paper's values are random, and so are stored as they are. */
	options.compression = leveldb::kNoCompression;
	options.max_file_size = 1 << 20;
	options.write_buffer_size = 2 << 20;
	options.max_open_files = 74;
	/* In proportion it would be 36 KiB, which is under a block for each of its sixteen shards. */
	options.block_cache = leveldb::NewLRUCache(128 << 10);
	check(leveldb::DB::Open(options, dir, &db));
}

bool store_get(const char *key, size_t key_bytes)
{
	std::string value;
	Status status = db->Get({}, Slice(key, key_bytes), &value);

	if (!status.IsNotFound())
		check(status);
	return status.ok();
}

void store_put(const char *key, size_t key_bytes, const char *value, size_t value_bytes)
{
	check(db->Put({}, Slice(key, key_bytes), Slice(value, value_bytes)));
}

void store_range(const char *key, size_t key_bytes, uint32_t records, bool scan)
{
	std::unique_ptr<leveldb::Iterator> at(db->NewIterator({}));

	scanning = scan;
	for (at->Seek(Slice(key, key_bytes)); at->Valid() && --records;)
		at->Next();
	check(at->status());
}

/* The levels stay as the load has left them. */
void store_settle_and_close(void)
{
	for (std::string before; before != shape(); sleep(3))
		before = shape();
	delete db;
}
