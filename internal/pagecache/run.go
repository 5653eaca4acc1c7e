package pagecache

import (
	"runtime"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// RunWith runs a program that reads and writes its request in place. The library would copy that twice, and allocate.
func RunWith[T any](program *ebpf.Program, request *T) (uint32, error) {
	// The start of union bpf_attr's member test
	attr := struct {
		program, result uint32
		_               [8]uint32
		size            uint32
		_               uint32
		request         unsafe.Pointer
	}{program: uint32(program.FD()), size: uint32(unsafe.Sizeof(*request)), request: unsafe.Pointer(request)}
	_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_RUN, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr))
	if runtime.KeepAlive(program); errno != 0 {
		return 0, errno
	}
	return attr.result, nil
}
