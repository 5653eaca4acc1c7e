package cgroup

import (
	"strconv"
	"strings"
	"time"
)

// Pressure is for how long Some of a cgroup's threads have been held up, and for how long none of them could run meanwhile.
type Pressure struct{ Some, Full time.Duration }

// ReadPressure takes "io" or "cpu". It fails on a kernel without PSI.
func ReadPressure(dir, resource string) (p Pressure, err error) {
	text, err := Read(dir, resource+".pressure")
	for line := range strings.Lines(text) {
		_, total, _ := strings.Cut(strings.TrimSpace(line), "total=")
		micros, _ := strconv.ParseInt(total, 10, 64)
		if strings.HasPrefix(line, "some") {
			p.Some = time.Duration(micros) * time.Microsecond
		} else {
			p.Full = time.Duration(micros) * time.Microsecond
		}
	}
	return p, err
}
