// Command cachebpf gives each container its own page-cache eviction policy.
// It is the command line, the OCI hook and the portable engine's agent.
package main

import "os"

func main() {
	os.Exit(execute(newRootCommand()))
}
