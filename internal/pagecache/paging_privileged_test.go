//go:build privileged

package pagecache

import (
	"maps"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/cachebpf/cachebpf/internal/page"
)

// tablePrograms loads those that read page tables, and attaches nothing.
func tablePrograms(tb testing.TB) (programs map[string]*ebpf.Program, own probesTablePiece) {
	tb.Helper()
	spec, err := loadProbes()
	if err != nil {
		tb.Fatal(err)
	}
	maps.DeleteFunc(spec.Programs, func(name string, _ *ebpf.ProgramSpec) bool {
		return name != probesProgCachebpfTable && name != probesProgCachebpfOwnTables
	})
	maps.DeleteFunc(spec.Maps, func(name string, _ *ebpf.MapSpec) bool { return name[0] != '.' })
	spec.Variables = nil
	objects, err := ebpf.NewCollection(spec)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(objects.Close)
	if _, err := RunWith(objects.Programs[probesProgCachebpfOwnTables], &own); err != nil {
		tb.Fatal(err)
	}
	return objects.Programs, own
}

func TestATableIsCopiedOnlyWhileItsProcessLeadsToIt(t *testing.T) {
	programs, own := tablePrograms(t)
	read := func(request *probesTablePiece) bool {
		gone, err := RunWith(programs[probesProgCachebpfTable], request)
		if err != nil {
			t.Fatal(err)
		}
		return gone == 0
	}
	if own.Address = own.Top &^ (stretchPages*8 - 1); !read(&own) {
		t.Fatal("it cannot read its own top table")
	}
	const accessed = 1 << 5
	own.Parents[1], own.Expected[1], own.Ignored = own.Address, own.Entries[0], accessed
	for name, c := range map[string]struct {
		change func(*probesTablePiece)
		want   bool
	}{
		"the accessed bit":  {func(r *probesTablePiece) { r.Expected[1] ^= accessed }, true},
		"another entry":     {func(r *probesTablePiece) { r.Expected[1] ^= page.Size }, false},
		"another top table": {func(r *probesTablePiece) { r.Top += page.Size }, false},
	} {
		request := own
		if c.change(&request); read(&request) != c.want {
			t.Errorf("%s: want %t", name, c.want)
		}
	}
}

func TestTheKernelGivesItsLayout(t *testing.T) {
	programs, own := tablePrograms(t)
	inCore, coreErr := directMapIn("/proc/kcore", own.Top)
	switch p, err := findPaging(programs); {
	case own.DirectMap == 0 && coreErr != nil:
		if err == nil || !strings.Contains(err.Error(), "/proc/kcore") {
			t.Errorf("with neither the symbol nor the core file: %v", err)
		}
	case err != nil:
		t.Error(err)
	case coreErr == nil && inCore != p.directMap:
		t.Errorf("the core file has %#x, and the symbol %#x", inCore, p.directMap)
	default:
		t.Logf("%d levels; the symbol has %#x, and the core file %#x", p.levels, own.DirectMap, inCore)
	}
}
