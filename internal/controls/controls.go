// Package controls reads the cache controls that a container may set beside its policy. All of its input is untrusted.
package controls

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/cachebpf/cachebpf/internal/text/suggest"
)

// The controls, as annotations, flags and the config name them.
const (
	MaxCache  = "max-cache"
	MaxIdle   = "max-idle"
	Keep      = "keep"
	Drop      = "drop"
	Readahead = "readahead"
)

// Names lists the controls.
var Names = []string{MaxCache, MaxIdle, Keep, Drop, Readahead}

// Off, as a value, takes back an earlier or wider setting.
const Off = "none"

// maxValueBytes leaves room for the key in an annotation.
const maxValueBytes = 1000

// Settings are controls as the user wrote them, by name. That is also how they are stored.
type Settings map[string]string

// Over returns the settings that hold once these are applied to earlier ones. It is nil if there are none.
func (s Settings) Over(earlier Settings) Settings {
	all := Settings{}
	maps.Copy(all, earlier)
	maps.Copy(all, s)
	if maps.DeleteFunc(all, func(_, value string) bool { return isOff(value) }); len(all) == 0 {
		return nil
	}
	return all
}

func isOff(value string) bool { return strings.EqualFold(strings.TrimSpace(value), Off) }

// Controls are parsed Settings. The zero value has none.
type Controls struct {
	Cap       Cap
	MaxIdle   time.Duration
	Rules     Rules
	Readahead Window
}

// NeedReviews reports whether the agent has to go through the cache now and then.
func (c Controls) NeedReviews() bool { return c.MaxIdle != 0 || len(c.Rules) > 0 }

// Drop reports whether pages may be dropped with no shortage of memory.
func (c Controls) Drop() bool { return c.Cap.IsSet() || c.MaxIdle != 0 || c.Rules.Has(Drop) }

// Parse names the first setting that is wrong, with the fix.
func (s Settings) Parse() (Controls, error) {
	for _, name := range slices.Sorted(maps.Keys(s)) {
		if !slices.Contains(Names, name) {
			return Controls{}, suggest.Unknown("control", name, Names)
		}
	}
	var c Controls
	for _, name := range Names {
		if value, ok := s[name]; ok && !isOff(value) {
			if err := c.set(name, strings.TrimSpace(value)); err != nil {
				return Controls{}, fmt.Errorf("%s=%.60q: %w", name, value, err)
			}
		}
	}
	return c, nil
}

func (c *Controls) set(name, value string) (err error) {
	switch {
	case len(value) > maxValueBytes:
		return fmt.Errorf("it is longer than the limit of %d bytes; shorten it", maxValueBytes)
	case name == MaxCache:
		c.Cap, err = parseCap(value)
	case name == MaxIdle:
		c.MaxIdle, err = parseIdle(value)
	case name == Readahead:
		c.Readahead, err = parseWindow(value)
	default:
		var rules Rules
		rules, err = parseRules(name, value)
		c.Rules = append(c.Rules, rules...)
	}
	return err
}
