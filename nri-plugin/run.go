package nriplugin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/containerd/nri/pkg/api"
	"github.com/containerd/nri/pkg/stub"
	"github.com/sirupsen/logrus"
)

const (
	reconnectDelay = time.Second
	// startLimit ends the stub's wait for a runtime that died in mid-handshake.
	startLimit = time.Minute
)

// Options are for a plugin that connects by itself. One that the runtime starts
// gets its name, index and connection from the runtime. The zero value works.
type Options struct {
	// These default to DefaultName, DefaultIndex and NRI's usual socket.
	Name, Index, Socket string
	// ConfigFile, if set, replaces the config that the runtime hands over.
	ConfigFile string
	// Log, if nil, is logrus' standard logger.
	Log logrus.FieldLogger
}

// The plugin's name, and its place among the runtime's other plugins.
const (
	DefaultName  = "cachebpf"
	DefaultIndex = "50"
)

func (o Options) withDefaults() Options {
	o.Name, o.Index, o.Socket = cmp.Or(o.Name, DefaultName), cmp.Or(o.Index, DefaultIndex), cmp.Or(o.Socket, api.DefaultSocketPath)
	o.Log = cmp.Or[logrus.FieldLogger](o.Log, logrus.StandardLogger())
	return o
}

// launched tells whether the runtime started this process from its plugin directory.
func launched() bool { return os.Getenv(api.PluginSocketEnvVar) != "" }

// Run serves the runtime until ctx ends, and connects again whenever it must. A
// plugin that the runtime started ends with it instead, and is started anew.
func Run(ctx context.Context, opts Options) error {
	opts = opts.withDefaults()
	var background sync.WaitGroup
	defer background.Wait() // No container may be left held.
	if launched() {
		return serve(ctx, opts, &background)
	}
	for lastError := ""; ctx.Err() == nil; sleep(ctx, reconnectDelay) {
		err := serve(ctx, opts, &background)
		if err == nil {
			lastError = ""
		} else if err.Error() != lastError {
			lastError = err.Error()
			opts.Log.Warnf("%v; will keep trying: is the runtime up, with NRI switched on?", err)
		}
	}
	return nil
}

// serve returns nil when a connection was made, and has ended.
func serve(ctx context.Context, opts Options, background *sync.WaitGroup) error {
	connected, disconnect := context.WithCancel(ctx)
	defer disconnect()
	options := []stub.Option{
		stub.WithLogger(stubLog{opts.Log}),
		stub.WithOnClose(disconnect),
		// Runtimes that know this keep the plugin after one late answer.
		stub.WithFailurePolicy(&api.FailurePolicy{KeepConnected: true}),
	}
	if !launched() {
		options = append(options, stub.WithPluginName(opts.Name), stub.WithPluginIdx(opts.Index), stub.WithSocketPath(opts.Socket))
	}
	p := &plugin{opts: opts, connected: connected, background: background}
	s, err := stub.New(p, options...)
	if err != nil {
		return err
	}

	started := make(chan error, 1)
	go func() { started <- s.Start(ctx) }()
	select {
	case err = <-started:
	case <-time.After(startLimit):
		err = errors.New("no answer")
	case <-ctx.Done():
		return nil
	}
	if err != nil {
		return fmt.Errorf("connect to the runtime: %w", err)
	}
	if launched() {
		go p.inquireUnlessSynchronized()
	}
	<-connected.Done()
	s.Stop()
	opts.Log.Info("disconnected from the runtime")
	return nil
}

// stubLog demotes the stub's news, which would come with every attempt to connect.
type stubLog struct{ log logrus.FieldLogger }

func (l stubLog) Debugf(_ context.Context, format string, args ...any) { l.log.Debugf(format, args...) }
func (l stubLog) Infof(_ context.Context, format string, args ...any)  { l.log.Debugf(format, args...) }
func (l stubLog) Warnf(_ context.Context, format string, args ...any)  { l.log.Warnf(format, args...) }
func (l stubLog) Errorf(_ context.Context, format string, args ...any) { l.log.Errorf(format, args...) }
