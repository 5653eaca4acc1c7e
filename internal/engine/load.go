package engine

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/cpu"
)

// ProgramBytes is set aside for a policy's programs and small maps, until they can be measured.
const ProgramBytes = 512 << 10

// Fault is an error that is the policy's own doing, and that would come again. Any other may pass.
type Fault struct{ error }

// Faultf makes one.
func Faultf(format string, args ...any) Fault { return Fault{fmt.Errorf(format, args...)} }

// Unwrap returns the cause.
func (f Fault) Unwrap() error { return f.error }

// IsFault reports whether err wraps a Fault.
func IsFault(err error) bool { return errors.As(err, new(Fault)) }

// refusals are how the kernel turns a program or a map down. Its other errors are about the host, such as ENOMEM.
var refusals = []unix.Errno{unix.EACCES, unix.EINVAL, unix.E2BIG}

// loading bounds the loads in progress, and so the memory and the CPUs that a burst of them takes.
var loading = make(chan struct{}, 4)

// Load has the kernel verify the policy that link returns, which is slow. It closes the maps that link has put in the options.
func Load(name string, link func(options *ebpf.CollectionOptions) (*ebpf.CollectionSpec, error)) (*ebpf.Collection, error) {
	loading <- struct{}{}
	defer func() { <-loading }()
	defer cpu.TidySoon()
	options := ebpf.CollectionOptions{MapReplacements: map[string]*ebpf.Map{}}
	defer func() { (&ebpf.Collection{Maps: options.MapReplacements}).Close() }()
	spec, err := link(&options)
	var objects *ebpf.Collection
	if err == nil {
		budget.Slim(spec)
		objects, err = ebpf.NewCollectionWithOptions(spec, options)
	}
	if err == nil {
		return objects, nil
	}
	err = fmt.Errorf("load policy %s: %w", name, err)
	if errno, ok := errors.AsType[unix.Errno](err); ok && !slices.Contains(refusals, errno) || errors.Is(err, budget.ErrUsedUp) || errors.Is(err, ErrNotAttached) {
		return nil, err
	}
	return nil, Fault{err}
}
