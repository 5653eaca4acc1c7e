// Package job is the contract between the lab on the host and labinit in a guest.
package job

// Paths in the guest.
const (
	// Disk is where the files that the host hands over are mounted.
	Disk = "/lab"
	// File holds the Job, as JSON.
	File = Disk + "/job.json"
	// Tools holds labinit and the programs that Debian lacks.
	Tools = Disk + "/bin"
	// Product holds the programs built from cmd/.
	Product = Disk + "/cachebpf"
	// Repo is a copy of the checkout.
	Repo = Disk + "/repo"
	// Files holds what a suite's Prepare command made.
	Files = Disk + "/files"
	// Data is an empty ext4 file system on a disk of its own.
	Data = "/data"
	// Tree is a read-only part of the Linux source, for jobs that ask for it.
	Tree = "/tree"
)

// The guest's disks after the root, job and data disks.
const (
	SpareDisk1 = "/dev/vdd"
	SpareDisk2 = "/dev/vde"
	TreeDisk   = "/dev/vdf"
	// TimedDisk keeps its pace by the guest's own clock, for guests that ask for it.
	TimedDisk = "/dev/nullb0"
)

// KernelVariable names the environment variable that holds the Kernel.
const KernelVariable = "LAB_KERNEL"

// These environment variables hold the time and the seed that `make stress` was given, and the time that a guest's earlier tries have taken.
const (
	StressTimeVariable = "LAB_STRESS_TIME"
	SeedVariable       = "LAB_SEED"
	SpentVariable      = "LAB_SPENT"
)

// BootMarker shows on the console once the kernel has started labinit.
const BootMarker = "the kernel has booted"

// ExitMarker ends a job's output. The exit status and a newline follow it.
const ExitMarker = "\x00lab-exit "

// Kernel is one of the kernels that the lab boots.
type Kernel string

// The kernels.
const (
	Patched     Kernel = "patched"
	Debug       Kernel = "debug"
	Stock       Kernel = "stock"
	Stock61     Kernel = "stock-6.1"
	Stock618    Kernel = "stock-6.18"
	StockLatest Kernel = "stock-latest"
)

// Kind says how much of a system a guest runs.
type Kind string

const (
	// Bare guests have no systemd and no daemon. cachebpf is on the PATH.
	Bare Kind = "bare"
	// Full guests run systemd, with cachebpf installed for every runtime.
	Full Kind = "full"
	// Clean guests run systemd and have no cachebpf.
	Clean Kind = "clean"
)

// Job is what a guest is booted to do.
type Job struct {
	Kind Kind
	// Command runs as root in Dir. If it is empty, a shell runs on the terminal.
	Command []string
	Dir     string
	Env     []string
	// Services are the systemd units to start first.
	Services []string
	// Tree mounts TreeDisk.
	Tree bool
}
