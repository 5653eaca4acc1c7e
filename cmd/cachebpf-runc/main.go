// Command cachebpf-runc is an OCI runtime for Docker, which has no hooks
// directory. It adds cachebpf's hook to the containers that ask for a policy,
// and then becomes the real runtime.
package main

import (
	"os"

	"github.com/cachebpf/cachebpf/internal/host/runcwrap"
)

func main() {
	runcwrap.Exec(os.Args[1:])
	os.Exit(1)
}
