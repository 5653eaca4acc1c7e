package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/host/install"
)

func newInstallCommand() *cobra.Command {
	return wiringCommand(runInstall, &cobra.Command{
		Use:   "install [docker|podman|containerd|crio|k3s|rke2|agent]...",
		Short: "Wire cachebpf into the container runtimes",
		Long: `Wire cachebpf into the named runtimes, or into all that are present, and set up
the portable engine's agent. Other settings stay as they are. It is safe to repeat.

The runtimes run cachebpf as root. If anyone else could replace the programs
where they are, the runtimes get copies in /usr/local/bin, or in
/opt/cachebpf/bin if that is read-only.`,
		Example: `  cachebpf install --dry-run
  sudo cachebpf install --reload
  sudo cachebpf install docker podman`,
	})
}

func newUninstallCommand() *cobra.Command {
	return wiringCommand(runUninstall, &cobra.Command{
		Use:   "uninstall [docker|podman|containerd|crio|k3s|rke2|agent]...",
		Short: "Take cachebpf out of the container runtimes",
		Long: `Undo install for the named runtimes. With no name, undo all of it, detach every
policy and stop the agent. Containers keep running, and can be started again.

A running Docker is always reloaded, so that it never points at a missing runtime.`,
		Example: `  sudo cachebpf uninstall --reload
  sudo cachebpf uninstall docker`,
	})
}

func runInstall(ctx context.Context, host *install.Host, names []string, opts install.Options) error {
	return host.Install(ctx, names, opts)
}

func runUninstall(ctx context.Context, host *install.Host, names []string, opts install.Options) error {
	if len(names) == 0 {
		opts.DetachAll = detachAll
	}
	return host.Uninstall(ctx, names, opts)
}

func detachAll() error {
	manager, err := attach.Open()
	if err != nil {
		return nil //nolint:nilerr // Where there can be no manager, nothing is attached.
	}
	all, err := manager.List()
	for _, status := range all {
		err = errors.Join(err, manager.Detach(status.ID))
	}
	return errors.Join(err, manager.Sweep())
}

// wiringCommand gives cmd the flags that install and uninstall share.
func wiringCommand(action func(context.Context, *install.Host, []string, install.Options) error, cmd *cobra.Command) *cobra.Command {
	var opts install.Options
	cmd.Flags().BoolVar(&opts.DryRun, "dry-run", false, "say what would be done, and do nothing")
	cmd.Flags().BoolVar(&opts.Reload, "reload", false, "reload or restart the runtimes whose config changed")
	root := cmd.Flags().String("root", "/", "work on the system image in `DIR`, and touch no service")
	cmd.ValidArgs = install.Names()
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		host, err := install.NewHost(*root)
		if err != nil {
			return err
		}
		ctx, stop := untilInterrupted(cmd)
		defer stop()
		opts.Out = cmd.OutOrStdout()
		if err = action(ctx, host, names, opts); errors.Is(err, install.ErrUnknownTarget) {
			return usageError{err}
		}
		return err
	}
	return cmd
}
