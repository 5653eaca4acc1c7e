// Package inject makes an OCI runtime run cachebpf's hook. Every container
// start under Docker pays for it, so it imports next to nothing.
package inject

import (
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// The annotations that a container chooses its policy with.
const (
	KeyPrefix      = "cachebpf."
	KeyPolicy      = KeyPrefix + "policy"
	KeyOnError     = KeyPrefix + "on-error"
	KeyParamPrefix = KeyPrefix + "param."
)

// The annotations for the cache controls.
const (
	KeyMaxCache  = KeyPrefix + "max-cache"
	KeyMaxIdle   = KeyPrefix + "max-idle"
	KeyKeep      = KeyPrefix + "keep"
	KeyDrop      = KeyPrefix + "drop"
	KeyReadahead = KeyPrefix + "readahead"
)

// IsControl reports whether a key is that of a cache control.
func IsControl(key string) bool {
	return key == KeyMaxCache || key == KeyMaxIdle || key == KeyKeep || key == KeyDrop || key == KeyReadahead
}

// NoPolicy, as the value of KeyPolicy or of a control, opts out of a wider choice.
const NoPolicy = "none"

// The values of KeyOnError.
const (
	OnErrorFail     = "fail"
	OnErrorContinue = "continue"
)

// The stages at which the hook runs, as the OCI runtime spec names them.
const (
	CreateRuntime = "createRuntime"
	Poststop      = "poststop"
)

// timeoutSeconds leaves room for a BPF load on a host that is overloaded.
const timeoutSeconds = 120

// Wanted reports whether the annotations ask for a policy or a control. A misspelt key
// counts as asking, so that the hook can point it out. Parameters alone do not: a pod
// may set them for a policy that only one of its containers has.
func Wanted(annotations map[string]string) bool {
	_, named := annotations[KeyPolicy]
	for key, value := range annotations {
		if key == KeyPolicy || IsControl(key) {
			if !Is(value, NoPolicy) {
				return true
			}
		} else if !named && strings.HasPrefix(key, KeyPrefix) && key != KeyOnError && !strings.HasPrefix(key, KeyParamPrefix) {
			return true
		}
	}
	return false
}

// Is reports whether an annotation's value is word, in any letter case and with
// any blanks around it.
func Is(value, word string) bool {
	return strings.EqualFold(strings.TrimSpace(value), word)
}

// Entry returns the hook for one stage. binary is the absolute path of
// cachebpf on the host, and flags are passed on to "cachebpf hook".
func Entry(binary, stage string, flags ...string) specs.Hook {
	return specs.Hook{
		Path:    binary,
		Args:    append([]string{"cachebpf", "hook", stage}, flags...),
		Timeout: new(timeoutSeconds),
	}
}
