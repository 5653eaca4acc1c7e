// Package hook is cachebpf's OCI hook: it attaches the policy that a container's
// annotations ask for before the workload starts, and detaches it after the stop.
package hook

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/sirupsen/logrus"

	"github.com/cachebpf/cachebpf/hook/inject"
	"github.com/cachebpf/cachebpf/internal/attach"
	"github.com/cachebpf/cachebpf/internal/cgroup"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/record"
	"github.com/cachebpf/cachebpf/internal/request"
	"github.com/cachebpf/cachebpf/internal/text"
)

// maxStateBytes is well above the 256 KiB of annotations that Kubernetes allows.
const maxStateBytes = 4 << 20

// agentTimeout ends before a runtime kills the hook, so that cachebpf.on-error has the last word.
const agentTimeout = 100 * time.Second

// Hook handles one call from a runtime.
type Hook struct {
	// Name is the container's name, if the caller knows it.
	Name string
	// Annotations, unless nil, replace those of the container's state.
	Annotations map[string]string
	// Log, if nil, is logrus' standard logger.
	Log logrus.FieldLogger
}

func (h Hook) logFor(state specs.State) logrus.FieldLogger {
	return cmp.Or[logrus.FieldLogger](h.Log, logrus.StandardLogger()).WithField("container", state.ID)
}

// CreateRuntime attaches the policy, given the container's OCI state. An error
// means that the container must not start.
func (h Hook) CreateRuntime(stateJSON io.Reader) error {
	state, stateErr := h.readState(stateJSON)
	choice, err := ParseChoice(state.Annotations)
	if stateErr != nil {
		err = stateErr
	}
	log := h.logFor(state)
	if err == nil && choice.Policy != "" {
		err = h.attach(state, choice, log)
	}
	if err != nil && choice.ContinueOnError {
		log.Warnf("starting on the kernel's own policy: %v", err)
		return nil
	}
	if err != nil {
		log.Errorf("refusing to start: %v", err)
	}
	return err
}

func (h Hook) attach(state specs.State, choice Choice, log logrus.FieldLogger) error {
	if state.Pid <= 0 {
		return fmt.Errorf("the container's state has no pid; run this hook at the %s stage", inject.CreateRuntime)
	}
	manager, err := attach.OpenWithin(agentTimeout)
	if errors.Is(err, attach.ErrNotRoot) {
		return errors.New("a rootless runtime cannot attach a policy; run the container as root, or without the " + inject.KeyPrefix + "* annotations")
	}
	if err != nil {
		return err
	}
	dir, err := cgroup.OfContainer(state.Pid)
	if err != nil {
		return err
	}
	target := record.Target{Container: state.ID, Cgroup: dir, Name: h.Name, Bundle: state.Bundle}
	id, err := manager.Attach(target, request.Request{Policy: choice.Policy, Params: choice.Params, Controls: choice.Controls, Declared: true})
	if err != nil {
		return err
	}
	log.Infof("attached %s to %s", choice.Policy, dir)
	if stats, err := manager.Stats(id); err == nil && stats.State != engine.Active {
		log.Warnf("%s is %s: %s", choice.Policy, stats.State, stats.Reason)
	}
	return nil
}

// Poststop detaches the policy, given the container's OCI state. It also collects
// what is left of containers whose runtime never got this far.
func (h Hook) Poststop(stateJSON io.Reader) error {
	state, err := h.readState(stateJSON)
	if err != nil {
		return err
	}
	log := h.logFor(state)
	manager, err := attach.OpenWithin(agentTimeout)
	if err != nil {
		log.Debugf("nothing can have been attached: %v", err)
		return nil
	}
	// Failing would only keep the runtime from finishing the container's removal.
	if err := errors.Join(manager.Release(state.ID), manager.Sweep()); err != nil {
		log.Warnf("left for the next sweep: %v", err)
	}
	return nil
}

// readState returns the annotations that count, as far as it knows them, even with an error.
func (h Hook) readState(r io.Reader) (specs.State, error) {
	var state specs.State
	data, err := text.ReadAll(r, maxStateBytes)
	if err == nil {
		err = json.Unmarshal(data, &state)
	}
	if err == nil && state.ID == "" {
		err = errors.New("it has no id")
	}
	if h.Annotations != nil {
		state.Annotations = h.Annotations
	} else if state.Annotations["io.container.manager"] == "cri-o" {
		// CRI-O reads Podman's hooks directory too, but for a pod the NRI plugin
		// decides: it knows the scopes, and which namespaces may choose.
		state.Annotations = nil
	}
	if err != nil {
		return state, fmt.Errorf("malformed container state: %w; the hook expects a runtime's OCI state on standard input", err)
	}
	return state, nil
}
