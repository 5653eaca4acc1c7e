package lab

import (
	"context"
	"fmt"
	"log"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// A Need maps Debian packages to the program or file that shows each is there.
type Need map[string]string

// Needs are the host packages of each of the lab's jobs.
var Needs = map[string]Need{
	"vm": {
		"mmdebstrap":             "mmdebstrap",
		"debian-archive-keyring": "/usr/share/keyrings/debian-archive-keyring.gpg",
		"e2fsprogs":              "mke2fs",
		"cpio":                   "cpio",
		"xz-utils":               "xz",
	},
	"source": {"linux-source-6.12": linuxTarball, "xz-utils": "xz"},
	"kernel": {
		"build-essential": "gcc",
		"bc":              "bc",
		"bison":           "bison",
		"flex":            "flex",
		"dwarves":         "pahole",
		"patch":           "patch",
		"python3":         "python3",
		"libelf-dev":      "/usr/include/gelf.h",
		"libssl-dev":      "/usr/include/openssl/evp.h",
	},
	"kernel-deb": {
		"debhelper": "dh",
		"rsync":     "rsync",
		"kmod":      "depmod",
		"cpio":      "cpio",
		"zstd":      "zstd",
		"lz4":       "lz4",
		"openssl":   "openssl",
	},
	"rocksdb": {
		"build-essential": "g++",
		"librocksdb-dev":  "/usr/include/rocksdb/c.h",
		"libsnappy-dev":   "/usr/include/snappy.h",
		"liblz4-dev":      "/usr/include/lz4.h",
		"libzstd-dev":     "/usr/include/zstd.h",
		"libbz2-dev":      "/usr/include/bzlib.h",
		"zlib1g-dev":      "/usr/include/zlib.h",
	},
	"leveldb": {"build-essential": "g++", "libleveldb-dev": "/usr/include/leveldb/db.h", "libsnappy-dev": "/usr/include/snappy.h"},
	"stores":  {"build-essential": "gcc", "liblmdb-dev": "/usr/include/lmdb.h", "libsqlite3-dev": "/usr/include/sqlite3.h"},
	"bpf":     {"clang-19": "clang-19", "libbpf-dev": "/usr/include/bpf/bpf_helpers.h"},
	"lint":    {"clang-format-19": "clang-format-19", "shellcheck": "shellcheck", "perl": "perl", "git": "git"},
}

// Install installs the host packages that the named Needs lack.
func (l *Lab) Install(ctx context.Context, needs ...string) error {
	all := Need{}
	for _, name := range needs {
		if Needs[name] == nil {
			return fmt.Errorf("unknown group of packages %q: choose from %s", name, slices.Sorted(maps.Keys(Needs)))
		}
		maps.Copy(all, Needs[name])
	}
	if len(all.missing()) == 0 {
		return nil
	}
	lock, err := l.lock(ctx, "apt")
	if err != nil {
		return err
	}
	defer lock.Close()
	missing := all.missing()
	if len(missing) == 0 {
		return nil
	}
	list := strings.Join(missing, " ")
	if _, err := exec.LookPath("apt-get"); err != nil {
		return fmt.Errorf("this host has no apt-get: install its equivalents of these Debian packages: %s", list)
	}
	defer progress("installing host packages: " + list)()
	// Only the installation decides: an unreachable third-party source fails the update.
	if err := run(rootCommand(ctx, "apt-get", "update")); err != nil {
		log.Print(err)
	}
	install := []string{"DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "--yes", "--no-install-recommends"}
	return run(rootCommand(ctx, "env", append(install, missing...)...))
}

func (n Need) missing() []string {
	var missing []string
	for pkg, sign := range n {
		var err error
		if filepath.IsAbs(sign) {
			_, err = os.Stat(sign)
		} else {
			_, err = exec.LookPath(sign)
		}
		if err != nil {
			missing = append(missing, pkg)
		}
	}
	slices.Sort(missing)
	return missing
}
