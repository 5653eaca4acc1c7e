package inject

import (
	"bytes"
	"encoding/json"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"
)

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

// AddHooks returns a bundle's config.json with the hook at each stage that lacks it. All
// else stays as it was written: fields of newer specs, and integers that a float64 would round.
func AddHooks(spec []byte, binary string) ([]byte, error) {
	if err := json.Unmarshal(spec, new(struct{ Hooks specs.Hooks })); err != nil {
		return nil, err
	}
	for _, stage := range []string{CreateRuntime, Poststop} {
		present, hooks := false, []any{}
		for _, other := range gjson.GetBytes(spec, "hooks."+stage).Array() {
			present = present || other.Get("[args.0,args.1,args.2]").Raw == `["cachebpf","hook","`+stage+`"]`
			hooks = append(hooks, json.RawMessage(other.Raw))
		}
		if !present {
			spec, _ = sjson.SetBytes(spec, "hooks."+stage, append(hooks, Entry(binary, stage))) // The path and the values are valid.
		}
	}
	return spec, nil
}
