// Command compile-policies compiles each .bpf.c file of the working directory
// into compiled/, for go generate.
package main

import (
	"context"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/cachebpf/cachebpf/bpf"
)

// One version of clang, so that the committed objects can be compared with fresh ones.
const clang = "clang-19"

func main() {
	sources, err := filepath.Glob("*.bpf.c")
	if err != nil {
		log.Fatal(err)
	}
	for _, source := range sources {
		compiled, err := bpf.Compile(context.Background(), clang, source)
		if err != nil {
			log.Fatal(err)
		}
		name := strings.TrimSuffix(source, ".bpf.c") + bpf.Extension
		if err := os.WriteFile(filepath.Join("compiled", name), compiled, 0o644); err != nil {
			log.Fatal(err)
		}
	}
}
