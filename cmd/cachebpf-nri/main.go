// Command cachebpf-nri is cachebpf's plugin for containerd and CRI-O. The runtime
// starts it from its plugin directory, or it runs by itself, as in a DaemonSet.
package main

import (
	"context"
	"flag"
	"fmt"
	"log/syslog"
	"os"
	"os/signal"
	"syscall"

	"github.com/containerd/nri/pkg/api"
	"github.com/sirupsen/logrus"
	sysloghook "github.com/sirupsen/logrus/hooks/syslog"

	"github.com/cachebpf/cachebpf/internal/version"
	nriplugin "github.com/cachebpf/cachebpf/nri-plugin"
)

func main() {
	var opts nriplugin.Options
	flag.StringVar(&opts.Name, "name", nriplugin.DefaultName, "the plugin's `name`")
	flag.StringVar(&opts.Index, "idx", nriplugin.DefaultIndex, "the plugin's place among the others: two `digits`")
	flag.StringVar(&opts.Socket, "socket", api.DefaultSocketPath, "the runtime's NRI socket `path`")
	flag.StringVar(&opts.ConfigFile, "config", "", "the config `file`, which is read at each connection")
	showVersion := flag.Bool("version", false, "print the version and exit")
	flag.Parse()
	if flag.NArg() > 0 || api.CheckPluginIndex(opts.Index) != nil {
		flag.Usage()
		os.Exit(2)
	}
	if *showVersion {
		fmt.Println("cachebpf-nri", version.String())
		return
	}

	opts.Log = newLog()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := nriplugin.Run(ctx, opts)
	stop()
	if err != nil {
		opts.Log.Fatal(err)
	}
}

// newLog also writes to the system log when the runtime is the parent, since
// that discards standard error.
func newLog() *logrus.Logger {
	log := logrus.New()
	// A terminal's colours would come with messages left unescaped.
	log.SetFormatter(&logrus.TextFormatter{DisableColors: true})
	if os.Getenv(api.PluginSocketEnvVar) != "" {
		if hook, err := sysloghook.NewSyslogHook("", "", syslog.LOG_DAEMON, "cachebpf-nri"); err == nil {
			log.AddHook(hook)
		}
	}
	return log
}
