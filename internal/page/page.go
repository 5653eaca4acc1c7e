// Package page has the sums for amounts of memory that are counted in pages.
package page

import "os"

// Size is this machine's, in bytes.
var Size = uint64(os.Getpagesize())

// Count converts a bound, so that it is the same with pages of any size. It is never 0.
func Count(bytes uint64) uint64 { return max(1, bytes/Size) }

// Less subtracts, and stops at zero.
func Less(a, b uint64) uint64 { return a - min(a, b) }
