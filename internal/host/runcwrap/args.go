package runcwrap

import (
	"slices"
	"strings"
)

// RuntimeFlag names the real runtime, as in --cachebpf-runtime=crun. It must be
// the first argument, which is where Docker puts the first of "runtimeArgs".
const RuntimeFlag = "--cachebpf-runtime"

// DefaultRuntime is the real runtime when RuntimeFlag is absent.
const DefaultRuntime = "runc"

// invocation is what the wrapper must know of a runc command line.
type invocation struct {
	runtime string
	// args go to the runtime.
	args []string
	// bundle is set when the command creates a container.
	bundle string
	log    Log
}

var (
	globalValueFlags = []string{"root", "log", "log-format", "log-level", "criu", "cgroup-manager"}
	createValueFlags = []string{"bundle", "b", "console-socket", "pidfd-socket", "pid-file", "preserve-fds"}
	// Any other word before the verb is the value of another runtime's flag.
	verbs = []string{
		"checkpoint", "create", "delete", "events", "exec", "features", "help", "kill", "list",
		"pause", "ps", "restore", "resume", "run", "spec", "start", "state", "update",
	}
)

func parseArgs(args []string) invocation {
	inv := invocation{runtime: DefaultRuntime, args: args}
	if len(args) > 0 {
		if name, value, rest := nextArg(args, []string{RuntimeFlag[2:]}); name == RuntimeFlag[2:] {
			inv.runtime, inv.args = value, rest
		}
	}
	for rest := inv.args; len(rest) > 0; {
		var name, value string
		name, value, rest = nextArg(rest, globalValueFlags)
		switch {
		case name == "log":
			inv.log.Path = value
		case name == "log-format":
			inv.log.Format = value
		case name == "" && slices.Contains(verbs, value):
			if value == "create" || value == "run" {
				inv.bundle = findBundle(rest)
			}
			return inv
		}
	}
	return inv
}

func findBundle(args []string) string {
	bundle := "."
	for len(args) > 0 && args[0] != "--" {
		var name, value string
		name, value, args = nextArg(args, createValueFlags)
		if (name == "bundle" || name == "b") && value != "" {
			bundle = value
		}
	}
	return bundle
}

// nextArg takes one flag with its value off args, or one word, which has no name.
func nextArg(args, valueFlags []string) (name, value string, rest []string) {
	if !strings.HasPrefix(args[0], "-") {
		return "", args[0], args[1:]
	}
	name, value, inline := strings.Cut(strings.TrimLeft(args[0], "-"), "=")
	if name == "" {
		return "", args[0], args[1:]
	}
	if !inline && len(args) > 1 && slices.Contains(valueFlags, name) {
		return name, args[1], args[2:]
	}
	return name, value, args[1:]
}
