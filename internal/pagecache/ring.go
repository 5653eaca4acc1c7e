package pagecache

import (
	"time"

	"github.com/cilium/ebpf/ringbuf"
)

const maxRuntimeStall = 100 * time.Millisecond

// runtimeAlarm does nothing but be due. In Go 1.26, a collection that stops the world can miss a goroutine
// that is just entering a system call. The whole process then stands still until that call returns, or any timer is due.
var runtimeAlarm = time.AfterFunc(maxRuntimeStall, func() {})

// ReadRing is ring.ReadInto, for a caller that may wait long. record must be that of the last call.
func ReadRing(ring *ringbuf.Reader, record *ringbuf.Record) error {
	if record.Remaining == 0 {
		runtimeAlarm.Reset(maxRuntimeStall)
	}
	return ring.ReadInto(record)
}
