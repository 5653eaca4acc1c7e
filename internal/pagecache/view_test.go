package pagecache

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"
)

func TestAContainersPaths(t *testing.T) {
	const rootDisk, dataDisk = 8<<20 | 1, 8<<20 | 2
	root := t.TempDir()
	for _, dir := range []string{"l", "a/diff", "b/diff", "c/diff", "odd, name:1/diff"} {
		if err := os.MkdirAll(root+"/var/lib/docker/"+dir, 0o700); err != nil {
			t.Fatal(err)
		}
	}
	hostMounts, err := mountinfo.GetMountsFromReader(strings.NewReader(`1 0 8:1 / / rw - ext4 /dev/sda1 rw
2 1 8:2 /@docker /var/lib/docker rw - btrfs /dev/sda2 rw
3 2 0:50 / /var/lib/docker/c/merged rw - overlay overlay rw
`), nil)
	if err := errors.Join(err, os.Symlink("../a/diff", root+"/var/lib/docker/l/A"), os.Symlink("/var/lib/docker/b/diff", root+"/var/lib/docker/l/B")); err != nil {
		t.Fatal(err)
	}
	var view View
	view.learn([]byte(`10 9 0:50 / / rw - overlay overlay rw,lowerdir=/var/lib/docker/l/A:l/B:/var/lib/docker/odd\054\040name\134:1/diff,upperdir=c/diff,workdir=c/work
11 10 8:1 /srv/my\040db /data rw - ext4 /dev/sda1 rw
12 10 8:1 /srv/my\040db/wal /wal rw - ext4 /dev/sda1 rw
13 10 8:1 /etc/one.conf /etc/app.conf rw - ext4 /dev/sda1 rw
14 10 0:50 /usr /opt rw - overlay overlay rw
15 10 0:51 / /own rw - overlay overlay rw,lowerdir=/var
`), func() hostFiles { return hostFiles{root, hostMounts} })

	for at, want := range map[location][]string{
		{dataDisk, "/@docker/a/diff/bin/sh"}:      {"/bin/sh"},
		{dataDisk, "/@docker/b/diff/usr/x"}:       {"/usr/x", "/opt/x"},
		{dataDisk, "/@docker/c/diff/new"}:         {"/new"},
		{dataDisk, "/@docker/odd, name:1/diff/y"}: {"/y"},
		{dataDisk, "/@docker/c/diff2/new"}:        nil,
		{rootDisk, "/srv/my db/wal/1"}:            {"/wal/1", "/data/wal/1"},
		{rootDisk, "/etc/one.conf"}:               {"/etc/app.conf"},
		{rootDisk, "/etc/shadow"}:                 nil,
		{rootDisk, "/var/log/x"}:                  nil,
		{rootDisk, ""}:                            nil,
	} {
		if got := view.Paths(File{at: at}); !slices.Equal(got, want) {
			t.Errorf("%v has the paths %q, want %q", at, got, want)
		}
	}
}
