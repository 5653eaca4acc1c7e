package profile

import (
	"encoding/binary"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func record(kind uint32, words ...uint64) []byte {
	header := binary.NativeEndian.AppendUint32(nil, kind)
	header = binary.NativeEndian.AppendUint16(append(header, 0, 0), uint16(8+8*len(words)))
	data, _ := binary.Append(header, binary.NativeEndian, words)
	return data
}

func TestSamplesAddUpByProcessAndFunction(t *testing.T) {
	const pid, inRead, userContext = 7<<32 | 7, 1<<63 + 8, 1<<64 - 512
	records := record(unix.PERF_RECORD_COMM, pid, binary.NativeEndian.Uint64([]byte("agent\x00\x00\x00")))
	for range 100 {
		records = append(records, record(unix.PERF_RECORD_SAMPLE, inRead, pid, 3, userContext, 0x210, 0x110)...)
		records = append(records, record(unix.PERF_RECORD_SAMPLE, 0x120, pid, 2, userContext, 0x120)...)
	}
	got := report(parse(records), &symbols{"agent", []symbol{{0x100, "main"}, {0x200, "drop"}, {1 << 63, "read"}}})
	for _, want := range []string{
		"process:\n     49.4  \"agent\"\n",
		"running:\n     24.7  \"main\"\n     24.7  \"read\"\n",
		"call:\n     49.4  \"main\"\n     24.7  \"drop\"\n",
	} {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in:\n%s", want, got)
		}
	}
}
