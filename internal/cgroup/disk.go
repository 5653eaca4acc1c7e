package cgroup

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// DiskBytesRead returns what dir and those below it have read from block devices. Without the io controller it is 0.
func DiskBytesRead(dir string) (total uint64) {
	stat, _ := Read(dir, "io.stat")
	for field := range strings.FieldsSeq(stat) {
		if value, ok := strings.CutPrefix(field, "rbytes="); ok {
			bytes, _ := strconv.ParseUint(value, 10, 64)
			total += bytes
		}
	}
	return total
}

// DiskWait returns for how long any of a cgroup's threads has waited for a disk. It fails on a kernel without PSI.
func DiskWait(dir string) (time.Duration, error) {
	pressure, err := Read(dir, "io.pressure")
	var mean float64
	var micros int64
	if err == nil {
		_, err = fmt.Sscanf(pressure, "some avg10=%f avg60=%f avg300=%f total=%d", &mean, &mean, &mean, &micros)
	}
	return time.Duration(micros) * time.Microsecond, err
}
