// Command workload runs in the benchmark's containers. It does the operations
// on its standard input, and reports each phase on its standard output.
package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"flag"
	"io"
	"log"
	"os"
	"os/exec"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

func main() {
	file := flag.String("file", "", "read the pages of this file")
	readAhead := flag.Bool("read-ahead", false, "leave read-ahead on for that file")
	mapped := flag.String("map", "", "read the pages of this file through a mapping")
	samples := flag.Int("samples", 0, "read whole files, each named for its record, on so many threads")
	server := flag.Bool("server", false, "keep the command running, and ask it for the records")
	flag.Parse()

	var err error
	threads, do := 1, func(op.Op) error { return runCommand() }
	switch {
	case *file != "":
		do, err = openFile(*file, *readAhead)
	case *mapped != "":
		do, err = mapFile(*mapped)
	case *samples > 0:
		threads, do = *samples, readSample
	case *server:
		do, err = askServer(flag.Args())
	}
	if err != nil {
		log.Fatal(err)
	}
	input, output := bufio.NewReader(os.Stdin), json.NewEncoder(os.Stdout)
	for err == nil {
		var phase op.Phase
		if phase, err = runPhase(input, threads, do); err == nil {
			err = output.Encode(phase)
		}
	}
	if !errors.Is(err, io.EOF) {
		log.Fatal(err)
	}
}

func runCommand() error {
	cmd := exec.Command(flag.Arg(0), flag.Args()[1:]...)
	cmd.Stderr = os.Stderr
	return cmd.Run()
}

func readSample(o op.Op) error {
	if o.Kind == op.Run {
		return runCommand()
	}
	f, err := os.Open(strconv.Itoa(int(o.Record)))
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = io.Copy(io.Discard, f)
	return err
}

// openFile reads single pages. A database that has its own read-ahead turns the kernel's off.
func openFile(path string, readAhead bool) (func(op.Op) error, error) {
	fd, err := unix.Open(path, unix.O_RDONLY, 0)
	if err == nil && !readAhead {
		err = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM)
	}
	page := make([]byte, 4096)
	return func(o op.Op) error {
		n, err := unix.Pread(fd, page, int64(o.Record)*int64(len(page)))
		if err == nil && n < len(page) {
			return io.ErrUnexpectedEOF
		}
		return err
	}, err
}
