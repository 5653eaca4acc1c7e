package inject

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// object keeps what it does not look at as it was written: fields of newer
// specs, and integers that a float64 would round.
type object map[string]json.RawMessage

// Annotations returns the annotations of a bundle's config.json, or nothing if
// none of them can be cachebpf's.
func Annotations(spec []byte) (map[string]string, error) {
	if !bytes.Contains(spec, []byte(KeyPrefix)) {
		return nil, nil
	}
	var parsed struct {
		Annotations map[string]string `json:"annotations"`
	}
	err := json.Unmarshal(spec, &parsed)
	return parsed.Annotations, err
}

// AddHooks returns a bundle's config.json with the hook at each stage that
// lacks it.
func AddHooks(spec []byte, binary string) ([]byte, error) {
	root, err := parseObject(spec)
	if err != nil {
		return nil, err
	}
	hooks, err := parseObject(root["hooks"])
	if err != nil {
		return nil, fmt.Errorf("hooks: %w", err)
	}
	for _, stage := range []string{CreateRuntime, Poststop} {
		if hooks[stage], err = appendOnce(hooks[stage], Entry(binary, stage)); err != nil {
			return nil, fmt.Errorf("hooks.%s: %w", stage, err)
		}
	}
	if root["hooks"], err = json.Marshal(hooks); err != nil {
		return nil, err
	}
	return json.Marshal(root)
}

func parseObject(raw []byte) (object, error) {
	var parsed object
	if raw != nil {
		if err := json.Unmarshal(raw, &parsed); err != nil {
			return nil, err
		}
	}
	if parsed == nil {
		parsed = object{}
	}
	return parsed, nil
}

func appendOnce(list json.RawMessage, entry specs.Hook) (json.RawMessage, error) {
	var hooks []json.RawMessage
	if list != nil {
		if err := json.Unmarshal(list, &hooks); err != nil {
			return nil, err
		}
	}
	for _, raw := range hooks {
		var hook specs.Hook
		if err := json.Unmarshal(raw, &hook); err != nil {
			return nil, err
		}
		if len(hook.Args) >= len(entry.Args) && slices.Equal(hook.Args[:len(entry.Args)], entry.Args) {
			return list, nil
		}
	}
	raw, err := json.Marshal(entry)
	if err != nil {
		return nil, err
	}
	return json.Marshal(append(hooks, raw))
}
