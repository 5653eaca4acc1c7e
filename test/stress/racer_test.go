//go:build vm

package stress

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"strconv"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/test/guest"
)

const (
	racerVariable = "STRESS_RACER_SEED"
	racerFiles    = 2
	filePages     = 6144
	maxRunPages   = 128
)

// raceIfRacer turns this process into a racer: it works on files in its
// directory, and checks every byte that it reads, until its input ends.
func raceIfRacer() {
	seed, err := strconv.ParseUint(os.Getenv(racerVariable), 10, 64)
	if err != nil {
		return
	}
	var checked atomic.Int64
	for id := range uint64(racerFiles) {
		f := &modelFile{id: id + 1, random: rand.New(rand.NewPCG(seed, id)), buffer: alignedBuffer(), checked: &checked}
		go func() { log.Fatalf("file %d: %v", f.id, f.race()) }()
	}
	go func() { log.Fatalf("onlooker: %v", lookOn(rand.New(rand.NewPCG(seed, racerFiles)), &checked)) }()
	_, _ = io.Copy(io.Discard, os.Stdin)
	fmt.Println(checked.Load())
	os.Exit(0)
}

// alignedBuffer suits direct I/O.
func alignedBuffer() []byte {
	buffer, err := unix.Mmap(-1, 0, maxRunPages*guest.PageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		log.Fatal(err)
	}
	return buffer
}

func racerFile(id uint64) string { return fmt.Sprint("racer-", id) }

// A page is one word, repeated: its file, its number and its version. A hole has version 0, and is zeros.
func word(id uint64, page int, version uint32) uint64 {
	if version == 0 {
		return 0
	}
	return id<<56 | uint64(page)<<32 | uint64(version)
}

// modelFile is a file that only one goroutine changes, so each page's content is known.
type modelFile struct {
	id       uint64
	random   *rand.Rand
	buffer   []byte
	checked  *atomic.Int64
	file     *os.File
	mapping  []byte
	versions [filePages]uint32
	clock    uint32
}

func (f *modelFile) race() error {
	err := f.replace()
	for err == nil {
		first := f.random.IntN(filePages)
		count := min(1+f.random.IntN(maxRunPages), filePages-first)
		choice := f.random.IntN(1000)
		if err = f.step(choice, first, count); err != nil {
			err = fmt.Errorf("choice %d, %d pages from %d: %w", choice, count, first, err)
		}
	}
	return err
}

func (f *modelFile) step(choice, first, count int) error {
	offset, size, fd := int64(first)*guest.PageSize, count*guest.PageSize, int(f.file.Fd())
	buffer, mapped := f.buffer[:size], f.mapping[offset:][:size]
	switch {
	case choice < 400:
		_, err := f.file.ReadAt(buffer, offset)
		return errors.Join(err, f.check(buffer, first))
	case choice < 550:
		return f.check(mapped, first)
	case choice < 720:
		_, err := f.file.WriteAt(f.fill(buffer, first), offset)
		return err
	case choice < 770:
		f.fill(mapped, first)
	case choice < 810:
		return errors.Join(f.readDirect(buffer, offset), f.check(buffer, first))
	case choice < 850:
		clear(f.versions[first:][:count])
		return unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, int64(size))
	case choice < 900:
		return unix.Madvise(f.mapping, unix.MADV_DONTNEED)
	case choice < 930:
		return unix.Fadvise(fd, offset, int64(16*size), unix.FADV_WILLNEED)
	case choice < 950:
		return unix.Fadvise(fd, offset, int64(size), unix.FADV_DONTNEED)
	case choice < 980:
		return errors.Join(f.check(mapped, first), guest.Migrate(mapped, f.random.IntN(2)))
	case choice < 993:
		return f.file.Sync()
	case choice < 999:
		end := filePages - 4*count
		clear(f.versions[end:])
		return errors.Join(f.file.Truncate(int64(end)*guest.PageSize), f.file.Truncate(filePages*guest.PageSize))
	default:
		return f.replace()
	}
	return nil
}

// replace unlinks the file while it is cached, dirty and mapped, and starts a new one.
func (f *modelFile) replace() (err error) {
	if err := os.RemoveAll(racerFile(f.id)); err != nil {
		return err
	}
	if f.file != nil {
		if err := errors.Join(f.check(f.mapping[:len(f.buffer)], 0), unix.Munmap(f.mapping), f.file.Close()); err != nil {
			return err
		}
	}
	clear(f.versions[:])
	if f.file, err = os.Create(racerFile(f.id)); err == nil {
		err = f.file.Truncate(filePages * guest.PageSize)
	}
	if err == nil {
		f.mapping, err = unix.Mmap(int(f.file.Fd()), 0, filePages*guest.PageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	return err
}

func (f *modelFile) readDirect(buffer []byte, offset int64) error {
	fd, err := unix.Open(racerFile(f.id), unix.O_RDONLY|unix.O_DIRECT, 0)
	if err != nil {
		return err
	}
	_, err = unix.Pread(fd, buffer, offset)
	return errors.Join(err, unix.Close(fd))
}

func (f *modelFile) fill(data []byte, first int) []byte {
	f.clock++
	for page := range len(data) / guest.PageSize {
		f.versions[first+page] = f.clock
		content := data[page*guest.PageSize:][:guest.PageSize]
		binary.NativeEndian.PutUint64(content, word(f.id, first+page, f.clock))
		for filled := 8; filled < len(content); filled *= 2 {
			copy(content[filled:], content[:filled])
		}
	}
	return data
}

func (f *modelFile) check(data []byte, first int) error {
	for page := range len(data) / guest.PageSize {
		content, want := data[page*guest.PageSize:][:guest.PageSize], word(f.id, first+page, f.versions[first+page])
		if got := binary.NativeEndian.Uint64(content); got != want || !bytes.Equal(content[8:], content[:len(content)-8]) {
			return fmt.Errorf("wrong bytes: page %d starts with %#x, and should be %#x throughout", first+page, got, want)
		}
	}
	f.checked.Add(int64(len(data)))
	return nil
}

// lookOn reads the files while they change. It cannot know a page's version,
// but each byte of the rest must be that page's own, or zero.
func lookOn(random *rand.Rand, checked *atomic.Int64) error {
	buffer := alignedBuffer()
	for {
		id, first := 1+random.Uint64N(racerFiles), random.IntN(filePages)
		file, err := os.Open(racerFile(id))
		if err != nil {
			continue // It is being replaced.
		}
		n, err := file.ReadAt(buffer, int64(first)*guest.PageSize)
		if file.Close(); err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		for at := 0; at+8 <= n; at += 8 {
			page := first + at/guest.PageSize
			if got := binary.NativeEndian.Uint64(buffer[at:]); got>>32&^(word(id, page, 1)>>32) != 0 {
				return fmt.Errorf("wrong bytes: page %d of file %d holds %#x", page, id, got)
			}
		}
		checked.Add(int64(n))
	}
}
