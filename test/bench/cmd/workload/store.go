package main

import (
	"errors"
	"fmt"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/storage"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

const storeThreads = 4

type store struct {
	db       *leveldb.DB
	keyBytes int
}

func openStore(dir string, keyBytes int, hint string) (func(op.Op) error, error) {
	advice, known := hints[hint]
	if !known {
		return nil, fmt.Errorf("unknown hint %q", hint)
	}
	files, err := storage.OpenFile(dir, false)
	if err != nil {
		return nil, err
	}
	db, err := leveldb.Open(hintedStorage{files, dir, advice}, &opt.Options{
		Compression: opt.NoCompression,
		// LevelDB's own 8 MiB and 4 MiB would be a third of a limit that is scaled down.
		DisableBlockCache: true, WriteBuffer: 1 << 20,
		OpenFilesCacheCapacity: 1 << 16,
	})
	return store{db, keyBytes}.do, err
}

func (s store) do(o op.Op) error {
	key := op.Key(op.Place(o.Record), s.keyBytes)
	if o.Kind == op.Range || o.Kind == op.Scan {
		records := s.db.NewIterator(nil, nil)
		defer records.Release()
		for more := records.Seek(key); more && o.Size > 1; o.Size-- {
			more = records.Next()
		}
		return records.Error()
	}
	if o.Kind != op.Put {
		_, err := s.db.Get(key, nil)
		if err != nil && (o.Kind != op.GetNew || !errors.Is(err, leveldb.ErrNotFound)) {
			return err
		}
	}
	if o.Kind == op.Get || o.Kind == op.GetNew {
		return nil
	}
	return s.db.Put(key, make([]byte, o.Size), nil)
}
