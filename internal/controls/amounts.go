package controls

import (
	"errors"
	"math"
	"math/bits"
	"strconv"
	"strings"
	"time"

	"github.com/docker/go-units"
)

const (
	minCap, maxCap       = 1 << 20, 1 << 50
	minWindow, maxWindow = 4 << 10, 1 << 30
	day                  = 24 * time.Hour
	minIdle, maxIdle     = time.Second, 30 * day
	// wholeShare is CACHEBPF_WHOLE_SHARE in the kernel engine.
	wholeShare = 1_000_000
)

// Cap is the most page cache to hold: so many bytes, or so many millionths of the memory limit.
type Cap struct {
	Bytes uint64
	Share uint32
}

// IsSet reports whether there is a cap.
func (c Cap) IsSet() bool { return c != Cap{} }

// Under returns the cap in bytes, given the memory that the container may use. It is 0 if there is none.
func (c Cap) Under(limitBytes uint64) uint64 {
	if c.Share == 0 {
		return c.Bytes
	}
	high, low := bits.Mul64(limitBytes, uint64(c.Share))
	bytes, _ := bits.Div64(high, low, wholeShare)
	return max(bytes, minCap)
}

func parseCap(value string) (Cap, error) {
	if number, isShare := strings.CutSuffix(value, "%"); isShare {
		percent, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
		if err == nil && percent >= 0.01 && percent <= 100 {
			return Cap{Share: uint32(math.Round(percent * wholeShare / 100))}, nil
		}
		return Cap{}, errors.New("use a share of the memory limit from 0.01% to 100%")
	}
	if bytes, err := parseSize(value); err == nil && bytes >= minCap && bytes <= maxCap {
		return Cap{Bytes: uint64(bytes)}, nil
	}
	return Cap{}, errors.New("use a size from 1Mi to 1Pi, such as 512m or 2Gi, or a share of the memory limit, such as 25%")
}

func parseSize(value string) (int64, error) {
	// Kubernetes writes Mi, where the library wants MiB.
	if strings.HasSuffix(strings.ToLower(value), "i") {
		value += "B"
	}
	return units.RAMInBytes(value)
}

// Window bounds the read-ahead: to so many bytes, or for each file by its use.
type Window struct {
	Bytes uint64
	Auto  bool
}

// IsSet reports whether there is a bound.
func (w Window) IsSet() bool { return w != Window{} }

func parseWindow(value string) (Window, error) {
	if strings.EqualFold(value, "auto") {
		return Window{Auto: true}, nil
	}
	if bytes, err := parseSize(value); err == nil && (bytes == 0 || bytes >= minWindow && bytes <= maxWindow) {
		return Window{Bytes: uint64(max(bytes, minWindow))}, nil
	}
	return Window{}, errors.New("use auto, 0, or a size from 4Ki to 1Gi, such as 16k")
}

func parseIdle(value string) (time.Duration, error) {
	value = strings.ToLower(value)
	idle, err := time.ParseDuration(value)
	if number, inDays := strings.CutSuffix(value, "d"); inDays {
		var days float64
		if days, err = strconv.ParseFloat(number, 64); days > 0 && days <= float64(maxIdle/day) {
			idle = time.Duration(days * float64(day))
		}
	}
	if err != nil || idle < minIdle || idle > maxIdle {
		return 0, errors.New("use a time from 1s to 30d, such as 90s, 10m or 1h30m")
	}
	return idle, nil
}
