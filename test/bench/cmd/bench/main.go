// Command bench is `make bench`.
package main

import (
	"context"
	"encoding/json"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/test/bench"
)

func main() {
	log.SetFlags(0)
	log.SetPrefix("bench: ")
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	root := measureCommand()
	root.AddCommand(runCommand())
	root.SilenceUsage, root.SilenceErrors = true, true
	err := root.ExecuteContext(ctx)
	if stop(); err != nil {
		log.Fatal(err)
	}
}

// runCommand is the part that runs as root, on this host or in a guest.
func runCommand() *cobra.Command {
	var host bench.Host
	cmd := &cobra.Command{
		Use: "run DIR WORKLOAD-PROGRAM [TREE]...", Short: "Run a prepared workload, and print the results", Args: cobra.MinimumNArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			host.Dir, host.Workload, host.Trees = args[0], args[1], args[2:]
			return host.Run(cmd.Context(), func(r bench.Result) error { return json.NewEncoder(os.Stdout).Encode(r) })
		},
	}
	cmd.Flags().IntVar(&host.Repeats, "repeat", 1, "how often to run each setting")
	cmd.Flags().BoolVar(&host.Profile, "profile", false, "log where the CPU time goes")
	return cmd
}
