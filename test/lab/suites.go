package lab

import (
	"time"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

// A Suite is the Go test package test/NAME, built with the tag vm and run in a guest.
type Suite struct {
	Name    string
	Kind    job.Kind
	Kernels []job.Kernel
	// EveryKernel has `make test-kernels` run the suite on all of StockKernels.
	EveryKernel bool
	// Long are those of Kernels that `make test` has no time for. `make test-vm` runs them too.
	Long []job.Kernel
	// ByName keeps the suite out of both.
	ByName  bool
	Timeout time.Duration
	// NUMA, ICount and Tools are as in Guest, Services and Tree as in job.Job.
	NUMA, ICount bool
	Tools        []string
	Services     []string
	Tree         bool
	// Prepare is a shell command for the host, run in the checkout. What it
	// writes to the directory $OUT, the guest finds in job.Files.
	Prepare string
	// Stress matches the tests that `make stress` runs, on the debug kernel.
	Stress string
}

// Suites are started in this order, in which the long ones come first. Kernels
// are few, to save time; any suite can be given any by hand.
var Suites = []Suite{
	{
		Name: "package", Kind: job.Clean, Kernels: []job.Kernel{job.Stock}, Timeout: 30 * time.Minute,
		Tools:   []string{"crictl"},
		Prepare: `make dist ARCHES=amd64 TRIMPATH=false && cp dist/*_amd64.deb dist/*.rpm "$OUT"`,
	},
	{
		Name: "turns", Kind: job.Bare, Kernels: []job.Kernel{job.Patched, job.Stock}, EveryKernel: true, Timeout: time.Hour,
		ICount: true, Long: []job.Kernel{job.Patched},
	},
	{
		Name: "timed", Kind: job.Bare, Kernels: []job.Kernel{job.Patched, job.Stock}, EveryKernel: true, Timeout: time.Hour,
		ICount: true, Prepare: `test/timed/fill-postgres.sh "$OUT/postgres"`, Long: []job.Kernel{job.Patched},
	},
	{
		Name: "demo", Kind: job.Full, Kernels: []job.Kernel{job.Patched}, Timeout: 30 * time.Minute, Tree: true,
		Long: []job.Kernel{job.Patched},
	},
	{
		Name: "stress", Kind: job.Bare, Kernels: []job.Kernel{job.Patched, job.Stock}, Timeout: 20 * time.Minute,
		NUMA: true, Stress: ".", Long: []job.Kernel{job.Stock},
	},
	{
		Name: "kubernetes", Kind: job.Full, Kernels: []job.Kernel{job.Stock}, Timeout: 30 * time.Minute,
		Tools: []string{"crictl", "containerd2"}, Stress: "Crash",
	},
	{
		Name: "containers", Kind: job.Full, Kernels: []job.Kernel{job.Patched, job.Stock61}, Timeout: 30 * time.Minute,
		Stress: "Crash", Long: []job.Kernel{job.Stock61},
	},
	{
		Name: "engine", Kind: job.Bare, Kernels: []job.Kernel{job.Patched, job.Stock}, EveryKernel: true,
		Timeout: 30 * time.Minute, NUMA: true,
		Prepare: buildPolicies("test/engine/testdata/*.bpf.c"), Stress: "Faulty|Split|Migration|Nearest|Switch",
	},
	{
		Name: "fleet", Kind: job.Full, Kernels: []job.Kernel{job.Stock}, Timeout: 20 * time.Minute,
		Tools: []string{"prometheus"}, Prepare: `test/fleet/build-examples.sh "$OUT"`,
	},
	{
		Name: "pagecache", Kind: job.Bare, Kernels: []job.Kernel{job.StockLatest}, EveryKernel: true, Timeout: 20 * time.Minute,
		Prepare: buildPolicies("test/pagecache/testdata/*.bpf.c"),
	},
	{
		Name: "auto", Kind: job.Bare, Kernels: []job.Kernel{job.Patched, job.Stock}, EveryKernel: true, Timeout: 20 * time.Minute,
		Prepare: buildPolicies("test/auto/testdata/*.bpf.c"), Long: []job.Kernel{job.Patched},
	},
	{
		Name: "controls", Kind: job.Bare, Kernels: []job.Kernel{job.Patched, job.Stock}, EveryKernel: true, Timeout: 20 * time.Minute,
		Long: []job.Kernel{job.Patched},
	},
	{
		Name: "mapped", Kind: job.Bare, Kernels: []job.Kernel{job.Patched, job.Stock}, EveryKernel: true, Timeout: 20 * time.Minute,
		Prepare: buildPolicies("test/mapped/testdata/*.bpf.c"),
	},
	{
		Name: "harm", Kind: job.Bare, Kernels: []job.Kernel{job.Patched, job.Stock}, EveryKernel: true, Timeout: 20 * time.Minute,
		Long: []job.Kernel{job.Patched},
	},
	{
		Name: "policies", Kind: job.Bare, Kernels: []job.Kernel{job.Patched, job.Stock}, EveryKernel: true, Timeout: 20 * time.Minute,
		Prepare: buildPolicies("examples/policy/*.bpf.c") + `; cp test/policies/testdata/*.policy "$OUT"`,
		Long:    []job.Kernel{job.Stock},
	},
	{
		Name: "upgrade", Kind: job.Bare, Kernels: []job.Kernel{job.Patched, job.Stock}, Timeout: 15 * time.Minute,
		Prepare: `test/upgrade/build-releases.sh "$OUT"`,
	},
	{
		Name: "bench", Kind: job.Bare, Kernels: []job.Kernel{job.Stock}, Timeout: 15 * time.Minute,
		Prepare: `CGO_ENABLED=0 go build -o "$OUT/" ./test/bench/cmd/...`, Long: []job.Kernel{job.Stock},
	},
	{
		Name: "cluster", Kind: job.Clean, Kernels: []job.Kernel{job.Stock}, ByName: true, Timeout: time.Hour,
		Tools: []string{"kubernetes", "helm"}, Prepare: `test/cluster/build-programs.sh "$OUT"`,
	},
	{
		Name: "image", Kind: job.Clean, Kernels: []job.Kernel{job.Stock}, ByName: true, Timeout: 40 * time.Minute,
		Prepare: `test/image/lend-go.sh "$OUT"`,
	},
	{Name: "guest", Kind: job.Bare, Kernels: []job.Kernel{job.Stock61}, Timeout: 5 * time.Minute},
}

// buildPolicies is a Prepare command, since guests have no clang.
func buildPolicies(pattern string) string {
	return `for source in ` + pattern + `; do CGO_ENABLED=0 go run ./cmd/cachebpf build "$source" -o "$OUT"; done`
}
