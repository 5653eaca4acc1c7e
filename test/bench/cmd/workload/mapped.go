package main

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"os/exec"

	"golang.org/x/sys/unix"

	"github.com/cachebpf/cachebpf/test/bench/op"
)

// mapFile keeps a file mapped, with the kernel's usual read-around. A Get reads a byte of a page, and a Range one of each cache line of so many.
func mapFile(path string) (func(op.Op) error, error) {
	const page, line = 4096, 64
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, err
	}
	mapping, err := unix.Mmap(int(f.Fd()), 0, int(size), unix.PROT_READ, unix.MAP_SHARED)
	return func(o op.Op) error {
		part := mapping[int(o.Record)*page:][:max(int(o.Size)*page, 1)]
		for at := 0; at < len(part); at += line {
			if part[at] == 0 {
				return errors.New("a page is empty")
			}
		}
		return nil
	}, err
}

// askServer starts a command that takes each Get's record on its standard input, and answers with a byte.
func askServer(args []string) (func(op.Op) error, error) {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stderr = os.Stderr
	keys, keysErr := cmd.StdinPipe()
	answers, err := cmd.StdoutPipe()
	if err = errors.Join(keysErr, err); err != nil {
		return nil, err
	}
	buffer := make([]byte, 4)
	return func(o op.Op) error {
		binary.NativeEndian.PutUint32(buffer, o.Record)
		_, err := keys.Write(buffer)
		if err == nil {
			_, err = io.ReadFull(answers, buffer[:1])
		}
		return err
	}, cmd.Start()
}
