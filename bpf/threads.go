package bpf

import (
	"fmt"
	"strings"
)

const (
	maxThreadPatterns = 8
	// maxThreadName is what Linux keeps of a thread's name.
	maxThreadName = 15
)

// threadPattern matches the names that equal Bytes wherever Mask is set.
type threadPattern struct {
	Bytes, Mask [maxThreadName + 1]byte
}

func parseThreadPatterns(list string) (patterns [maxThreadPatterns]threadPattern, count uint32, err error) {
	for name := range strings.SplitSeq(list, ",") {
		if name = strings.TrimSpace(name); name == "" {
			continue
		}
		if count == maxThreadPatterns {
			return patterns, 0, fmt.Errorf("more than %d thread names: join some with a final *", maxThreadPatterns)
		}
		prefix, isPrefix := strings.CutSuffix(name, "*")
		if strings.ContainsAny(prefix, "*\x00") {
			return patterns, 0, fmt.Errorf("thread name %.64q: put * only at the end, as in scan-*", name)
		}
		if len(prefix) > maxThreadName {
			return patterns, 0, fmt.Errorf("thread name %.64q: Linux keeps %d bytes of a name, so use %q",
				name, maxThreadName, prefix[:maxThreadName])
		}
		compared := copy(patterns[count].Bytes[:], prefix)
		if !isPrefix {
			compared++ // the NUL that ends the name
		}
		for i := range compared {
			patterns[count].Mask[i] = 0xff
		}
		count++
	}
	return patterns, count, nil
}
