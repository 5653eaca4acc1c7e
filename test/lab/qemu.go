package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

const kernelArgs = "console=ttyS0 loglevel=5 panic=-1 oops=panic systemd.show_status=error" +
	// A busy host fails the kernel's checks of its timers.
	" no_timer_check tsc=reliable lpj=10000000" +
	// QEMU translates a program again at each new address, and clears huge pages slowly.
	" norandmaps transparent_hugepage=madvise" +
	" mitigations=off init_on_alloc=0 audit=0 apparmor=0 cryptomgr.notests"

// timedDiskArgs make a disk of 2 GiB that serves four requests of up to 16 KiB at a time, each in so many nanoseconds.
const timedDiskArgs = " null_blk.gb=2 null_blk.memory_backed=1 null_blk.bs=4096 null_blk.irqmode=2" +
	" null_blk.completion_nsec=%d null_blk.hw_queue_depth=4 null_blk.max_sectors=32"

// emulatedCPU has no AVX and no fast string operations: both emulate slowly.
const emulatedCPU = "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+rdrand,-svm"

// A machine is a guest with the paths of all its parts.
type machine struct {
	Guest
	qemu, kernel, initramfs, root, tree string
	// dir holds the disks of this boot, and its console's log.
	dir string
}

func (m *machine) run(ctx context.Context, out io.Writer) error {
	ctx, stop := context.WithTimeout(ctx, m.Timeout)
	defer stop()
	port, portEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer port.Close()

	qemu := command(ctx, m.qemu, m.args()...)
	var stderr strings.Builder
	qemu.Dir, qemu.Stderr, qemu.ExtraFiles = m.dir, &stderr, []*os.File{portEnd}
	qemu.Env = append(os.Environ(), "TMPDIR="+m.dir) // for the root disk's changes
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if m.interactive() {
		qemu.Stdin, qemu.Stdout = os.Stdin, os.Stdout
	}
	log.Printf("booting a %s guest on the %s kernel", m.Kind, m.Kernel)
	err = qemu.Start()
	portEnd.Close()
	if err != nil {
		return err
	}
	consolePath := filepath.Join(m.dir, "console.log")
	var stuck atomic.Bool
	if !m.ICount && !kvmWorks() {
		defer watchBoot(consolePath, m.bootPatience(), func() { stuck.Store(true); stop() }).Stop()
		go watchEmulator(ctx, consolePath, stop)
	}
	jobErr := copyOutput(out, port)
	interrupted := ctx.Err()
	stop()
	_ = qemu.Wait() // it ends by our signal

	console, _ := os.ReadFile(consolePath)
	if emulatorFault(console) && !kvmWorks() {
		return fmt.Errorf("%w:\n%s", errEmulator, kernelFault(console))
	}
	if fault := kernelFault(console); fault != nil {
		return fmt.Errorf("the kernel reported a fault:\n%s", fault)
	}
	switch {
	case stuck.Load():
		return fmt.Errorf("%w: the kernel did not boot in %s; its console ends:\n%s", errEmulator, m.bootPatience(), lastLines(console, 40))
	case !errors.Is(jobErr, errNoExit):
		return jobErr
	case errors.Is(interrupted, context.Canceled):
		return interrupted
	case interrupted != nil:
		return fmt.Errorf("the guest ran out of time after %s; its console ends:\n%s", m.Timeout, lastLines(console, 40))
	default:
		return fmt.Errorf("%w; its console ends:\n%s\n%s", jobErr, lastLines(console, 40), stderr.String())
	}
}

// bootPatience is many times what the kernel needs on a busy host.
func (m *machine) bootPatience() time.Duration {
	if m.Kernel == job.Debug {
		return 10 * time.Minute
	}
	return 2 * time.Minute
}

func (m *machine) interactive() bool { return len(m.Command) == 0 }

func (m *machine) args() []string {
	commandLine, memory := kernelArgs+" null_blk.nr_devices=0", "2G"
	if m.DiskDelay != 0 {
		commandLine, memory = kernelArgs+fmt.Sprintf(timedDiskArgs, m.DiskDelay.Nanoseconds()), "3G"
	}
	if m.Kernel == job.Debug {
		// Under its checks, ACPI takes half a minute to route each device's interrupt, which MSI makes needless.
		commandLine += " acpi=noirq"
	}
	if !m.ICount && !kvmWorks() {
		commandLine += emulatedClockArg()
	}
	args := []string{
		"-nodefaults", "-no-user-config", "-no-reboot", "-display", "none", "-nic", "none",
		"-machine", "pc", "-m", memory,
		"-kernel", m.kernel, "-initrd", m.initramfs, "-append", commandLine,
		"-serial", "file:console.log",
		"-device", "virtio-serial-pci,max_ports=2",
		"-chardev", "file,id=job,path=/dev/fd/3,append=on", "-device", "virtserialport,chardev=job,nr=1",
	}
	if m.interactive() {
		args = append(args, "-chardev", "stdio,id=tty,signal=off", "-device", "virtconsole,chardev=tty,nr=0")
	}
	// More vCPUs than the host has CPUs stop at arbitrary points, which brings races out.
	perNode := 1
	if m.Kernel == job.Debug && m.NUMA {
		perNode = 2
	}
	cpus := fmt.Sprintf("%d,sockets=2", 2*perNode)
	switch {
	case m.ICount:
		args = append(args, "-accel", "tcg", "-cpu", emulatedCPU, "-smp", "1", "-icount", "shift=0,sleep=off")
	case kvmWorks():
		args = append(args, "-accel", "kvm", "-cpu", "host", "-smp", cpus)
	default:
		args = append(args, "-accel", "tcg,thread=multi", "-cpu", emulatedCPU, "-smp", cpus)
	}
	if m.NUMA && !m.ICount {
		for node := range 2 {
			args = append(args, "-object", fmt.Sprintf("memory-backend-ram,id=ram%d,size=1G", node),
				"-numa", fmt.Sprintf("node,nodeid=%d,memdev=ram%[1]d,cpus=%d-%d", node, node*perNode, (node+1)*perNode-1))
		}
	}

	// The order gives the disks their names in the guest.
	disk := func(path, options string) {
		args = append(args, "-drive", "if=virtio,format=raw,cache=unsafe,"+options+"file="+strings.ReplaceAll(path, ",", ",,"))
	}
	if m.keptDisk != "" {
		disk(m.root, "")
	} else {
		disk(m.root, "snapshot=on,")
	}
	for _, name := range []string{"job.img", "data.img", "spare1.img", "spare2.img"} {
		disk(name, "")
	}
	if m.Tree {
		disk(m.tree, "readonly=on,")
	}
	return args
}

// kvmWorks asks the CPU too: some sandboxes have a /dev/kvm whose guests die.
func kvmWorks() bool {
	kvm, err := os.OpenFile("/dev/kvm", os.O_RDWR, 0)
	if err != nil {
		return false
	}
	kvm.Close()
	cpus, _ := os.ReadFile("/proc/cpuinfo")
	return regexp.MustCompile(`(?m)^flags\s*:.* (vmx|svm)( |$)`).Match(cpus)
}
