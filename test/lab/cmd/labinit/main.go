// Command labinit sets a lab guest up and runs its job. The initramfs starts it
// as process 1; in guests that have systemd, a unit starts it again.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

func main() {
	log.SetFlags(0)
	log.SetPrefix("labinit: ")
	var j job.Job
	data, err := os.ReadFile(job.File)
	if err == nil {
		err = json.Unmarshal(data, &j)
	}
	if err != nil {
		log.Fatal(err)
	}
	if os.Getpid() == 1 {
		log.Print(job.BootMarker)
		log.Fatal(boot(j.Kind))
	}

	port, err := openPort()
	if err != nil {
		log.Fatal(err)
	}
	status := 0
	if err := run(j, port); err != nil {
		status = 1
		if exit, ok := err.(*exec.ExitError); ok && exit.Exited() { //nolint:errorlint // a wrapped one comes from the set-up
			status = exit.ExitCode()
		} else {
			fmt.Fprintln(port, "labinit:", err)
		}
	}
	fmt.Fprintf(port, "%s%d\n", job.ExitMarker, status)
	// The host ends the guest once it has read everything.
	time.Sleep(time.Hour)
}

// openPort opens the virtio port that carries the job's output to the host.
func openPort() (*os.File, error) {
	for range 600 {
		if ports, _ := filepath.Glob("/dev/vport*p1"); len(ports) > 0 {
			return os.OpenFile(ports[0], os.O_WRONLY, 0)
		}
		time.Sleep(100 * time.Millisecond)
	}
	return nil, errors.New("the guest has no virtio port")
}

func run(j job.Job, out io.Writer) error {
	if err := setUp(j); err != nil {
		return err
	}
	if len(j.Command) == 0 {
		return shell(j.Dir)
	}
	cmd := exec.Command(j.Command[0], j.Command[1:]...)
	cmd.Dir = j.Dir
	// A port can be open only once, so the job gets a pipe: /dev/stdout then works.
	cmd.Stdout = struct{ io.Writer }{out}
	cmd.Stderr = cmd.Stdout
	cmd.WaitDelay = 5 * time.Second // the job may leave a daemon that holds the pipe
	if err := cmd.Run(); !errors.Is(err, exec.ErrWaitDelay) {
		return err
	}
	return nil
}

func shell(dir string) error {
	tty, err := os.OpenFile("/dev/hvc0", os.O_RDWR|syscall.O_NOCTTY, 0)
	if err != nil {
		return err
	}
	defer tty.Close()
	cmd := exec.Command("bash")
	cmd.Dir = dir
	cmd.Stdin, cmd.Stdout, cmd.Stderr = tty, tty, tty
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	if err := cmd.Start(); err != nil {
		return err
	}
	_ = cmd.Wait() // the status of the last command typed is no failure of the lab
	return nil
}
