package cachebpf_test

import (
	"fmt"
	"slices"

	"github.com/cachebpf/cachebpf"
)

func ExamplePolicies() {
	fmt.Println(slices.Contains(cachebpf.Policies(), "auto"))
	// Output: true
}
