package lab

import (
	"cmp"
	"context"
	"sync"

	"github.com/cachebpf/cachebpf/test/lab/job"
)

// Prepare fills the cache with all that the tests need. The kernel builds
// meanwhile, on the CPUs that the other steps leave idle.
func (l *Lab) Prepare(ctx context.Context) error {
	if err := l.Install(ctx, "vm", "source", "kernel", "bpf", "lint"); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var kernel sync.WaitGroup
	var kernelErr error
	kernel.Go(func() { _, kernelErr = l.BuildKernel(ctx, job.Patched) })
	err := l.prepareRest(ctx)
	if err != nil {
		cancel()
	}
	kernel.Wait()
	return cmp.Or(err, kernelErr)
}

func (l *Lab) prepareRest(ctx context.Context) error {
	// Asking for a guest's parts builds them.
	_, err := l.machine(ctx, Guest{Job: job.Job{Kind: job.Full, Tree: true}, Kernel: job.Stock})
	for name := range tools {
		if err == nil {
			_, err = l.Tool(ctx, name)
		}
	}
	if err == nil {
		_, err = l.prometheus(ctx)
	}
	return err
}
