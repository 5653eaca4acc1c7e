// Package config reads the host's settings, which bound what containers may ask for.
package config

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/docker/go-units"

	"github.com/cachebpf/cachebpf/internal/budget"
	"github.com/cachebpf/cachebpf/internal/controls"
	"github.com/cachebpf/cachebpf/internal/engine"
	"github.com/cachebpf/cachebpf/internal/text"
	"github.com/cachebpf/cachebpf/internal/text/suggest"
	"github.com/cachebpf/cachebpf/policies"
)

// Path is the config file. It is optional.
const Path = "/etc/cachebpf/config.toml"

// MaxFileBytes is the size of the largest file that Load reads.
const MaxFileBytes = 64 << 10

// Engine is Auto or the name of an engine.
type Engine string

// Auto takes the kernel engine where the kernel has it, and else the portable one.
const Auto Engine = "auto"

// Config is the host's settings.
type Config struct {
	Engine Engine
	// AllowedPolicies is nil when all are allowed.
	AllowedPolicies []string
	// AllowedControls is nil when all are allowed.
	AllowedControls []string
	Limits          Limits
}

// Limits bound the kernel memory that containers can make cachebpf use.
type Limits struct {
	MaxAttachments int
	// MaxTrackedBytes is the largest cache that a policy's tables are sized for.
	MaxTrackedBytes uint64
	// MaxMemoryBytes is the budget for all attachments together.
	MaxMemoryBytes uint64
}

const (
	minSize              = 1 << 20
	defaultMemoryPercent = 2
)

// Default returns the settings of a host without a config file.
func Default() Config {
	return Config{Engine: Auto, Limits: Limits{MaxAttachments: 256, MaxTrackedBytes: 64 << 30, MaxMemoryBytes: ofRAM(defaultMemoryPercent)}}
}

func ofRAM(percent float64) uint64 {
	return max(minSize, uint64(float64(engine.HostBytes())*percent/100))
}

// Allows reports whether the allow-list admits a policy.
func (c Config) Allows(policy string) bool {
	return c.AllowedPolicies == nil || slices.ContainsFunc(c.AllowedPolicies, func(allowed string) bool {
		return policies.Normalize(allowed) == policies.Normalize(policy)
	})
}

// AllowsControl takes one of controls.Names.
func (c Config) AllowsControl(name string) bool {
	return c.AllowedControls == nil || slices.Contains(c.AllowedControls, name)
}

// Load reads the file at path. A file that does not exist gives the defaults.
func Load(path string) (Config, error) {
	data, err := text.ReadFile(path, MaxFileBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return Default(), nil
	}
	if err != nil {
		return Config{}, fmt.Errorf("read the config: %w", err)
	}
	config, err := parse(data)
	if err != nil {
		return Config{}, fmt.Errorf("%s: %w", path, err)
	}
	return config, nil
}

// Budget returns one that follows limits.max_memory. While the file is broken, which each attach reports, the limit stays as it is.
func Budget() *budget.Budget {
	var limit atomic.Uint64
	limit.Store(Default().Limits.MaxMemoryBytes)
	return &budget.Budget{Limit: func() uint64 {
		if cfg, err := Load(Path); err == nil {
			limit.Store(cfg.Limits.MaxMemoryBytes)
		}
		return limit.Load()
	}}
}

func parse(data []byte) (Config, error) {
	// The values are checked here, since the decoder would speak of Go's types.
	var file struct {
		Engine          any `toml:"engine"`
		AllowedPolicies any `toml:"allowed_policies"`
		AllowedControls any `toml:"allowed_controls"`
		Limits          struct {
			MaxAttachments  any `toml:"max_attachments"`
			MaxTrackedCache any `toml:"max_tracked_cache"`
			MaxCacheSize    any `toml:"max_cache_size"` // the earlier name of the above
			MaxMemory       any `toml:"max_memory"`
		} `toml:"limits"`
	}
	if err := DecodeTOML(data, &file); err != nil {
		return Config{}, err
	}
	if file.Limits.MaxCacheSize != nil && file.Limits.MaxTrackedCache != nil {
		return Config{}, fmt.Errorf("line %d: limits.max_cache_size is the earlier name of limits.max_tracked_cache; remove it",
			LineOf(data, "limits.max_cache_size"))
	}
	c := Default()
	for _, setting := range []struct {
		key   string
		value any
		set   func(value any) error
	}{
		{"engine", file.Engine, c.setEngine},
		{"allowed_policies", file.AllowedPolicies, c.setAllowedPolicies},
		{"allowed_controls", file.AllowedControls, c.setAllowedControls},
		{"limits.max_attachments", file.Limits.MaxAttachments, c.setMaxAttachments},
		{"limits.max_tracked_cache", file.Limits.MaxTrackedCache, c.setMaxTrackedCache},
		{"limits.max_cache_size", file.Limits.MaxCacheSize, c.setMaxTrackedCache},
		{"limits.max_memory", file.Limits.MaxMemory, c.setMaxMemory},
	} {
		if setting.value == nil {
			continue
		}
		if err := setting.set(setting.value); err != nil {
			return Config{}, fmt.Errorf("line %d: %s: %w", LineOf(data, setting.key), setting.key, err)
		}
	}
	return c, nil
}

func (c *Config) setEngine(value any) error {
	name := strings.ToLower(strings.TrimSpace(fmt.Sprint(value)))
	if valid := []string{string(Auto), engine.Kernel, engine.Portable}; !slices.Contains(valid, name) {
		return suggest.Unknown("value", name, valid)
	}
	c.Engine = Engine(name)
	return nil
}

func (c *Config) setAllowedPolicies(value any) (err error) {
	c.AllowedPolicies, err = namesIn(value, `["mru", "lfu"]`)
	return err
}

func (c *Config) setAllowedControls(value any) (err error) {
	c.AllowedControls, err = namesIn(value, `["max-cache", "drop"]`)
	for i := 0; err == nil && i < len(c.AllowedControls); i++ {
		name := strings.ReplaceAll(strings.ToLower(strings.TrimSpace(c.AllowedControls[i])), "_", "-")
		if c.AllowedControls[i] = name; !slices.Contains(controls.Names, name) {
			err = suggest.Unknown("control", name, controls.Names)
		}
	}
	return err
}

func namesIn(value any, example string) ([]string, error) {
	list, ok := value.([]any)
	names := make([]string, len(list))
	for i := 0; ok && i < len(list); i++ {
		names[i], ok = list[i].(string)
	}
	if !ok {
		return nil, errors.New("use a list of names, such as " + example)
	}
	return names, nil
}

func (c *Config) setMaxAttachments(value any) error {
	count, _ := value.(int64)
	if count < 1 {
		return errors.New("use a whole number from 1 up, without quotes")
	}
	c.Limits.MaxAttachments = int(count)
	return nil
}

func (c *Config) setMaxTrackedCache(value any) error {
	bytes, err := units.RAMInBytes(strings.TrimSpace(fmt.Sprint(value)))
	if err != nil || bytes < minSize {
		return errors.New(`use a size from 1MiB up, such as "64GiB"`)
	}
	c.Limits.MaxTrackedBytes = uint64(bytes)
	return nil
}

func (c *Config) setMaxMemory(value any) error {
	size := strings.TrimSpace(fmt.Sprint(value))
	if number, isShare := strings.CutSuffix(size, "%"); isShare {
		if percent, err := strconv.ParseFloat(strings.TrimSpace(number), 64); err == nil && percent > 0 && percent <= 100 {
			c.Limits.MaxMemoryBytes = ofRAM(percent)
			return nil
		}
	} else if bytes, err := units.RAMInBytes(size); err == nil && bytes >= minSize {
		c.Limits.MaxMemoryBytes = uint64(bytes)
		return nil
	}
	return errors.New(`use a size from 1MiB up, such as "512MiB", or a share of the RAM, such as "2%"`)
}
