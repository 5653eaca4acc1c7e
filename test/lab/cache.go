package lab

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// keepUnused is how long a superseded artifact stays in the cache.
const keepUnused = 7 * 24 * time.Hour

// An artifact is a directory in the cache, named after a hash of its inputs.
type artifact struct {
	name string
	// doing is shown while it is built.
	doing string
	// files are the inputs in the checkout; directories count with all they hold.
	files []string
	// facts are its other inputs.
	facts []string
	build func(dir string) error
}

// get returns the artifact's directory, which it builds first if need be.
func (l *Lab) get(ctx context.Context, a artifact) (string, error) {
	key, err := l.hash(a.files, a.facts...)
	if err != nil {
		return "", err
	}
	dir := filepath.Join(l.cache, a.name, key)
	found := func() bool { return os.Chtimes(dir, time.Time{}, time.Now()) == nil }
	if found() {
		return dir, nil
	}
	lock, err := l.lock(ctx, a.name)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if found() {
		return dir, nil
	}

	defer progress(a.doing)()
	tmp, err := l.tempDir(a.name)
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(tmp)
	if err := a.build(tmp); err != nil {
		return "", fmt.Errorf("%s: %w", a.doing, err)
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return "", err
	}
	prune(filepath.Dir(dir))
	prune(filepath.Dir(tmp)) // what killed runs left
	return dir, os.Rename(tmp, dir)
}

func (l *Lab) hash(files []string, facts ...string) (string, error) {
	h, repo := sha256.New(), os.DirFS(l.repo)
	fmt.Fprintf(h, "%q", facts)
	for _, root := range files {
		err := fs.WalkDir(repo, root, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			data, err := fs.ReadFile(repo, path)
			fmt.Fprintf(h, "%q %x", path, sha256.Sum256(data))
			return err
		})
		if err != nil {
			return "", err
		}
	}
	return hex.EncodeToString(h.Sum(nil)[:8]), nil
}

// prune frees space as far as it can; a failure costs only that.
func prune(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > keepUnused {
			os.RemoveAll(filepath.Join(dir, entry.Name()))
		}
	}
}

// unlessStamped calls update unless the stamp file says that it was last done for key.
func unlessStamped(stamp, key string, update func() error) error {
	if old, err := os.ReadFile(stamp); err == nil && strings.TrimSpace(string(old)) == key {
		return nil
	}
	if err := os.RemoveAll(stamp); err != nil {
		return err
	}
	if err := update(); err != nil {
		return err
	}
	return os.WriteFile(stamp, []byte(key+"\n"), 0o644)
}
