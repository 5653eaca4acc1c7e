package workloads

import (
	"math"
	"math/rand/v2"
	"slices"
)

// zipf holds the summed weights of the ranks. The standard library's needs an exponent above 1.
type zipf []float64

func newZipf(ranks int, alpha float64) zipf {
	z, sum := make(zipf, ranks), 0.0
	for rank := range z {
		sum += math.Pow(float64(rank+1), -alpha)
		z[rank] = sum
	}
	return z
}

func (z zipf) draw(random *rand.Rand) uint32 {
	rank, _ := slices.BinarySearch(z, random.Float64()*z[len(z)-1])
	return uint32(rank)
}
