package cgroup

import (
	"strconv"
	"strings"
)

// DiskUse is what a cgroup and those below it have asked of block devices. Reads and Writes count requests.
type DiskUse struct{ ReadBytes, WrittenBytes, Reads, Writes uint64 }

// UseOfDisks fails without the io controller.
func UseOfDisks(dir string) (use DiskUse, err error) {
	stat, err := Read(dir, "io.stat")
	for field := range strings.FieldsSeq(stat) {
		name, value, _ := strings.Cut(field, "=")
		count, _ := strconv.ParseUint(value, 10, 64)
		switch name {
		case "rbytes":
			use.ReadBytes += count
		case "wbytes":
			use.WrittenBytes += count
		case "rios":
			use.Reads += count
		case "wios":
			use.Writes += count
		}
	}
	return use, err
}
