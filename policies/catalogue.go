// Package policies is the catalogue of eviction policies: the built-in ones,
// and the custom ones in Dir.
package policies

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/cachebpf/cachebpf/bpf"
	"github.com/cachebpf/cachebpf/internal/text/suggest"
)

//go:generate go run ../internal/cmd/compile-policies

//go:embed compiled/*.policy
var builtin embed.FS

// Dir holds custom policies, as `cachebpf build` writes them.
const Dir = "/etc/cachebpf/policies"

// The built-in policies that the agent does the work of, the one that does nothing, and those that stand in for the kernel's own.
const (
	Auto       = "auto"
	Observe    = "observe"
	Noop       = "noop"
	MGLRU      = "mglru"
	ClassicLRU = "classic-lru"
)

// contested are the built-in names that earlier releases allowed a custom policy. Ignoring
// such a file would change what its name means, and nobody would be told.
var contested = []string{Auto, Observe, MGLRU, ClassicLRU}

// ErrUnknown marks a name that is not in the catalogue.
var ErrUnknown = errors.New("unknown policy")

var withoutSeparators = strings.NewReplacer("-", "", "_", "")

// Normalize returns the form in which policy names are compared: without
// letter case, surrounding blanks, - and _.
func Normalize(name string) string {
	return withoutSeparators.Replace(strings.ToLower(strings.TrimSpace(name)))
}

// Names lists the catalogue in alphabetical order. Lookup may still refuse a
// name that is listed, and then says why.
func Names() []string { return customDir{path: Dir}.catalogue() }

// Lookup returns the policy that a user's spelling of a name means. A built-in
// one is found whatever the state of Dir, unless a file there contests its name.
func Lookup(name string) (*bpf.Policy, error) { return customDir{path: Dir}.lookup(name) }

// IsBuiltin reports whether a name means a policy which comes with cachebpf.
func IsBuiltin(name string) bool { return len(spellings(builtinNames(), name)) > 0 }

// Builtin returns a policy which comes with cachebpf, by its exact name, whatever Dir holds.
func Builtin(name string) (*bpf.Policy, error) {
	parse := parsers()[name]
	if parse == nil {
		return nil, suggest.Wrap(ErrUnknown, name, builtinNames())
	}
	kept, err := parse()
	if err != nil {
		return nil, err
	}
	policy := *kept
	policy.Params = slices.Clone(kept.Params)
	return &policy, nil
}

// parsers read each built-in policy once. The agent goes through the catalogue every minute, for each container under auto.
var parsers = sync.OnceValue(func() map[string]func() (*bpf.Policy, error) {
	all := map[string]func() (*bpf.Policy, error){}
	for _, name := range builtinNames() {
		all[name] = sync.OnceValues(func() (*bpf.Policy, error) {
			compiled, _ := builtin.ReadFile("compiled/" + name + bpf.Extension) // embedded, so it cannot fail
			return bpf.Parse(name, compiled)
		})
	}
	return all
})

// validName fits in the kernel engine's name field, and is safe to print.
var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,30}$`)

// CheckName reports why a custom policy cannot have this name.
func CheckName(name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("policy name %.64q: use up to 31 letters, digits, - and _", name)
	}
	if len(spellings(append(builtinNames(), "none", "optimal"), name)) > 0 {
		return fmt.Errorf("policy name %q is built in: choose another", name)
	}
	return nil
}

func (d customDir) catalogue() []string {
	custom, _ := d.names() // lookup reports the error, to those whom it concerns
	names := append(builtinNames(), custom...)
	slices.Sort(names)
	return names
}

func (d customDir) checkUncontested(name string) error {
	if !slices.Contains(contested, name) {
		return nil
	}
	files, _ := os.ReadDir(d.path) // A directory that cannot be read contests no name.
	if found := spellings(policyNames(files), name); len(found) > 0 {
		return fmt.Errorf("policy %s is built in, and %q has its name: rename the file, and ask for that policy by its new name",
			name, filepath.Join(d.path, found[0]+bpf.Extension))
	}
	return nil
}

func (d customDir) lookup(name string) (*bpf.Policy, error) {
	if found := spellings(builtinNames(), name); len(found) > 0 {
		if err := d.checkUncontested(found[0]); err != nil {
			return nil, err
		}
		return Builtin(found[0])
	}
	custom, err := d.names()
	switch found := spellings(custom, name); {
	case len(found) == 1:
		return d.load(found[0])
	case len(found) > 1:
		return nil, fmt.Errorf("policies %s in %s spell the same name: keep one", strings.Join(found, " and "), d.path)
	case err != nil:
		return nil, fmt.Errorf("%w (custom policies: %w)", suggest.Wrap(ErrUnknown, name, builtinNames()), err)
	}
	return nil, suggest.Wrap(ErrUnknown, name, d.catalogue())
}

func (d customDir) names() ([]string, error) {
	files, err := os.ReadDir(d.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return slices.DeleteFunc(policyNames(files), func(name string) bool { return CheckName(name) != nil }), err
}

func builtinNames() []string {
	files, _ := builtin.ReadDir("compiled") // embedded, so it cannot fail
	return policyNames(files)
}

func policyNames(files []fs.DirEntry) (names []string) {
	for _, file := range files {
		if name, ok := strings.CutSuffix(file.Name(), bpf.Extension); ok {
			names = append(names, name)
		}
	}
	return names
}

// spellings returns those of names that mean the same as name.
func spellings(names []string, name string) []string {
	name = Normalize(name)
	return slices.DeleteFunc(slices.Clone(names), func(other string) bool { return Normalize(other) != name })
}
