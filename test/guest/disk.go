package guest

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

// Dir makes a directory on the ext4 data disk, until the test ends.
func Dir(tb testing.TB) string {
	tb.Helper()
	dir, err := os.MkdirTemp(job.Data, "test-")
	Must(tb, err)
	tb.Cleanup(func() { Must(tb, os.RemoveAll(dir)) })
	return dir
}

// Swap swaps to the second spare disk until the test ends.
func Swap(tb testing.TB) {
	tb.Helper()
	Run(tb, "mkswap", job.SpareDisk2)
	Run(tb, "swapon", job.SpareDisk2)
	tb.Cleanup(func() { Run(tb, "swapoff", job.SpareDisk2) })
}

// NewFileAt is NewFile for a file whose name matters. It makes the folder if need be.
func NewFileAt(tb testing.TB, path string, size int64) string {
	tb.Helper()
	Must(tb, os.MkdirAll(filepath.Dir(path), 0o755))
	Must(tb, os.Rename(NewFile(tb, filepath.Dir(path), size), path))
	return path
}

// NewFile writes a file in dir and returns its path. None of it is left in the cache.
func NewFile(tb testing.TB, dir string, size int64) string {
	tb.Helper()
	f, err := os.CreateTemp(dir, "file-")
	Must(tb, err)
	defer f.Close()
	// Direct I/O spares the emulated CPU a copy, and wants an aligned buffer.
	chunk, err := unix.Mmap(-1, 0, MiB, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	Must(tb, err)
	defer func() { Must(tb, unix.Munmap(chunk)) }()
	_, _ = rand.NewChaCha8([32]byte{}).Read(chunk)
	_, err = unix.FcntlInt(f.Fd(), unix.F_SETFL, unix.O_DIRECT)
	Must(tb, err)
	for written := int64(0); written < size; written += MiB {
		_, err := f.Write(chunk)
		Must(tb, err)
	}
	Must(tb, f.Truncate(size))
	Must(tb, f.Chmod(0o644))
	Must(tb, f.Sync())
	Must(tb, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
	return f.Name()
}

// DiskBytesRead is what the whole guest has read from a disk, such as job.TreeDisk.
func DiskBytesRead(tb testing.TB, device string) int64 {
	tb.Helper()
	const sectorsRead, sectorSize = 2, 512
	fields := strings.Fields(Read(tb, "/sys/block/"+filepath.Base(device)+"/stat"))
	return number(tb, fields[sectorsRead]) * sectorSize
}

// ReadAhead is the most bytes that the kernel reads ahead at a time on the data disk.
func ReadAhead(tb testing.TB) int64 {
	tb.Helper()
	return number(tb, Read(tb, readAheadFile)) << 10
}

const readAheadFile = "/sys/block/vdc/queue/read_ahead_kb"

// SetReadAhead lasts until the test ends.
func SetReadAhead(tb testing.TB, bytes int64) {
	tb.Helper()
	before := Read(tb, readAheadFile)
	tb.Cleanup(func() { Write(tb, readAheadFile, before) })
	Write(tb, readAheadFile, fmt.Sprint(bytes>>10))
}

// SlowDisks has the cgroup wait for the data disk and the first spare. They are otherwise as quick as an emulated CPU, so that no saving need pay.
func (c Cgroup) SlowDisks(tb testing.TB) {
	tb.Helper()
	for _, disk := range []string{"vdc", "vdd"} {
		c.Set(tb, "io.max", Read(tb, "/sys/block/"+disk+"/dev")+" rbps=50000000")
	}
}

// TimedDir is Dir on a disk of 1 GiB that serves four requests of up to 16 KiB at a time, each in so long.
// The guest's own clock times that, and its own memory holds the data.
func TimedDir(tb testing.TB, delay time.Duration) string {
	tb.Helper()
	name := fmt.Sprint("timed", delay.Microseconds())
	device, dir := "/sys/kernel/config/nullb/"+name, tb.TempDir()
	Shell(tb, fmt.Sprintf(`[ -d /sys/module/null_blk ] || modprobe null_blk
		mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
		mkdir %[1]s; cd %[1]s
		for setting in size=1024 memory_backed=1 blocksize=4096 irqmode=2 completion_nsec=%[2]d hw_queue_depth=4 max_sectors=32 power=1; do
			echo ${setting#*=} >${setting%%=*}
		done
		disk=/dev/%[3]s; [ -e $disk ] || disk=/dev/nullb$(cat index)
		mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 -N 8192 $disk; mount -o noatime $disk %[4]s`, device, delay.Nanoseconds(), name, dir))
	tb.Cleanup(func() { Shell(tb, fmt.Sprintf("umount %s; echo 0 >%s/power; rmdir %[2]s", dir, device)) })
	return dir
}
