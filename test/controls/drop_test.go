//go:build vm

package controls

import (
	"fmt"
	"os"
	"testing"

	"github.com/cachebpf/cachebpf/test/guest"
)

func TestArchivedLogSegmentsDoNotStay(t *testing.T) {
	const segments, size = 4, 16 * mib
	run := func(b box, wal string) (files []string, written int64) {
		must(t, os.Mkdir(wal, 0o755))
		archiver := box{b.Attachment, b.Cgroup.Worker(t)}
		for i := range segments {
			files = append(files, fmt.Sprintf("%s/%08d", wal, i))
			for range 4 {
				b.Append(t, files[i], size/4)
				guest.Run(t, "sync", "--data", files[i])
			}
			archiver.scan(t, files[i])
		}
		return files, b.BytesWritten(t)
	}
	dir := guest.Dir(t)
	files, plain := run(plainBox(t, 0), dir+"/plain")
	if bytes := resident(t, files...); bytes != segments*size {
		t.Fatalf("with no rule, only %d MiB stay", bytes/mib)
	}

	b := newBox(t, 0, "auto", "drop", dir+"/wal/**")
	table := guest.NewFileAt(t, dir+"/table", 4*mib)
	b.scan(t, table)
	files, written := run(b, dir+"/wal")
	b.Active(t)
	cached := resident(t, files...)
	t.Logf("%d KiB are cached right away; %d KiB were written, and %d with no rule", cached>>10, written>>10, plain>>10)
	if cached > size/2+2*guest.ReadAhead(t) || written > plain+plain/100 {
		t.Error("want a few MiB cached, and no more written")
	}
	expectGone(t, files...)
	expectWhole(t, table)
}

func TestAConsumerThatCatchesUpLeavesTheNewestSegment(t *testing.T) {
	dir := guest.Dir(t)
	newest, old := guest.NewFileAt(t, dir+"/log/newest", 36*mib), []string{guest.NewFileAt(t, dir+"/log/old/0", 80*mib), guest.NewFileAt(t, dir+"/log/old/1", 80*mib)}
	reread := func(t *testing.T, b box) int64 {
		defer guest.DropCaches(t)
		b.scan(t, newest)
		b.scan(t, old...)
		bytes := b.scan(t, newest)
		t.Logf("%d KiB were read again", bytes>>10)
		return bytes
	}
	if reread(t, plainBox(t, 96*mib)) < 16*mib {
		t.Error("the workload needs no rule")
	}
	for _, policy := range []string{"auto", "lru"} {
		t.Run(policy, func(t *testing.T) {
			if reread(t, newBox(t, 96*mib, policy, "drop", dir+"/log/old/")) >= 2*mib {
				t.Error("want under 2 MiB")
			}
		})
	}
}

// The backup reads the database's own file, of which the queries use only a part.
func TestABackupInTheDatabasesContainer(t *testing.T) {
	const hot, size = 48 * mib, 192 * mib
	dir := guest.Dir(t)
	table := guest.NewFileAt(t, dir+"/data/table", size)
	must(t, os.Mkdir(dir+"/backup", 0o755))
	b := newBox(t, 128*mib, "arc", "drop", dir+"/backup/**")
	queries := guest.Pages(0, hot/guest.PageSize)
	b.ReadAgain(t, table, queries, 3)
	b.Run(t, "taskset", "1", "dd", "if="+table, "of="+dir+"/backup/table", "bs=128k", "conv=fdatasync")
	lost := len(queries) - guest.Count(guest.Resident(t, table)[:len(queries)])
	b.expectNoLoss(t, int64(lost)*guest.PageSize)
}
