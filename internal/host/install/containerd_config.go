package install

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// containerd's config is edited line by line, so that comments and layout
// stay. Each edit carries a mark by which uninstall takes it back.
const (
	nriID       = "io.containerd.nri.v1.nri"
	addedMark   = " # added by cachebpf\n"
	versionLine = "version = 2" + addedMark
	nriHeader   = `[plugins."` + nriID + `"]`
	enableLine  = "  disable = false" + addedMark
	flippedTrue = "false # cachebpf changed this from true"
)

// containerdConfig is the part of config.toml that bears on NRI.
type containerdConfig struct {
	Version         int            `toml:"version"`
	Imports         []string       `toml:"imports"`
	DisabledPlugins []string       `toml:"disabled_plugins"`
	RequiredPlugins []string       `toml:"required_plugins"`
	Plugins         map[string]any `toml:"plugins"`
}

func parseContainerdConfig(data []byte) (containerdConfig, error) {
	var config containerdConfig
	err := toml.Unmarshal(data, &config)
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		err = fmt.Errorf("line %d: %w", line, err)
	}
	return config, err
}

// nri returns a setting of the NRI table, or nil.
func (c containerdConfig) nri(key string) any {
	table, _ := c.Plugins[nriID].(map[string]any)
	return table[key]
}

// nriOn holds for every containerd that reads the file: only those that have
// NRI on by default read version 3.
func (c containerdConfig) nriOn() bool {
	disabled, set := c.nri("disable").(bool)
	return set && !disabled || !set && c.Version >= 3
}

// disabledNeed returns the entry of disabled_plugins that keeps pods from NRI.
func (c containerdConfig) disabledNeed() string {
	for _, id := range c.DisabledPlugins {
		if slices.Contains([]string{"cri", "io.containerd.grpc.v1.cri", "io.containerd.cri.v1.runtime", "nri", nriID}, id) {
			return id
		}
	}
	return ""
}

// namesPlugins tells whether the file's meaning depends on its version.
func (c containerdConfig) namesPlugins() bool {
	return len(c.Plugins)+len(c.DisabledPlugins)+len(c.RequiredPlugins) > 0
}

// enableNRI returns the config with NRI switched on.
func enableNRI(data []byte) ([]byte, error) {
	config, err := parseContainerdConfig(data)
	if err != nil || config.nriOn() {
		return data, err
	}
	if config.Version < 2 && config.Plugins[nriID] == nil {
		if config.Version == 1 || config.namesPlugins() {
			return nil, errors.New("this is config version 1: move it to version 2 or later (containerd config migrate)")
		}
		data = slices.Concat([]byte(versionLine), data)
	}
	if !bytes.HasSuffix(data, []byte("\n")) {
		data = slices.Concat(data, []byte("\n"))
	}

	switch value, afterHeader := locateNRI(data); {
	case value != nil:
		data = slices.Concat(data[:value.Offset], []byte(flippedTrue), data[value.Offset+value.Length:])
	case afterHeader > 0:
		data = slices.Concat(data[:afterHeader], []byte(enableLine), data[afterHeader:])
	default:
		data = slices.Concat(data, []byte(nriHeader+addedMark+enableLine))
	}
	if config, err := parseContainerdConfig(data); err != nil || !config.nriOn() {
		return nil, fmt.Errorf("cannot edit the NRI settings in the form that they have: set disable = false in %s by hand", nriHeader)
	}
	return data, nil
}

// locateNRI finds "disable = true" and the end of the NRI table's header line.
func locateNRI(data []byte) (value *unstable.Range, afterHeader int) {
	var parser unstable.Parser
	parser.Reset(data)
	var table []string
	for parser.NextExpression() {
		node := parser.Expression()
		var key []string
		end := 0
		for parts := node.Key(); parts.Next(); {
			key = append(key, string(parts.Node().Data))
			end = int(parts.Node().Raw.Offset + parts.Node().Raw.Length)
		}
		if node.Kind != unstable.KeyValue {
			table = key
			if slices.Equal(table, []string{"plugins", nriID}) {
				afterHeader = end + bytes.IndexByte(data[end:], '\n') + 1
			}
		} else if slices.Equal(slices.Concat(table, key), []string{"plugins", nriID, "disable"}) && node.Value().Kind == unstable.Bool {
			value = new(parser.Range(node.Value().Data))
		}
	}
	return value, afterHeader
}

// restoreNRI takes back what enableNRI did, except for lines that later
// settings have come to depend on.
func restoreNRI(data []byte) ([]byte, error) {
	restored := strings.Replace(string(data), flippedTrue, "true", 1)
	restored = strings.Replace(restored, enableLine, "", 1)
	if restored == string(data) {
		return data, nil
	}
	config, err := parseContainerdConfig([]byte(restored))
	if err != nil {
		return nil, err
	}
	if table, _ := config.Plugins[nriID].(map[string]any); len(table) == 0 {
		restored = strings.Replace(restored, nriHeader+addedMark, "", 1)
		delete(config.Plugins, nriID)
	}
	if !config.namesPlugins() {
		restored = strings.Replace(restored, versionLine, "", 1)
	}
	return []byte(strings.ReplaceAll(restored, addedMark, "\n")), nil
}
