// Command cachebpf-cleanup helps the Helm chart to detach all policies after an uninstall.
// A DaemonSet does that on each node, in an init container. Its pods must then keep
// running, and Helm waits only for Jobs, so this program does the idling and the waiting:
//
//	cachebpf-cleanup idle        runs until it is stopped
//	cachebpf-cleanup await NAME  ends once all pods of that DaemonSet are ready
package main

import (
	"context"
	"errors"
	"log"
	"os"
	"os/signal"
	"syscall"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

func run(args []string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	switch {
	case len(args) == 1 && args[0] == "idle":
		<-ctx.Done()
		return nil
	case len(args) == 2 && args[0] == "await":
		return await(ctx, args[1])
	}
	return errors.New("usage: cachebpf-cleanup idle | await DAEMONSET")
}
