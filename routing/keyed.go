package routing

import "math"

// byKey is weighted rendezvous hashing. The key gives each site an exponential time at the rate of
// its share, and the first wins. A change of shares moves a key only if it changes that order.
func (r *row) byKey(key string, now float64) *target {
	if chosen := r.firstFor(hashOf(key), now); chosen != nil {
		return chosen
	}
	if chosen := r.firstFor(hashOf(key), math.Inf(1)); chosen != nil {
		return chosen
	}
	return &r.targets[0] // The only site, which has just failed this job.
}

// firstFor returns nil if every site is avoided.
func (r *row) firstFor(key uint64, now float64) (first *target) {
	targets, earliest := r.weighted(), math.Inf(1)
	for i := range targets {
		t := &targets[i]
		uniform := float64(mix(key^t.hash)>>11) / (1 << 53)
		// The time is at least uniform/share, which spares most sites the logarithm.
		if uniform >= earliest*t.share || t.site.avoided(now) {
			continue
		}
		if time := -math.Log1p(-uniform) / t.share; time < earliest {
			first, earliest = t, time
		}
	}
	return first
}

// hashOf is 64-bit FNV-1a, mixed. It may never change: pickers of all versions must agree.
func hashOf(text string) uint64 {
	hash := uint64(14695981039346656037)
	for i := range len(text) {
		hash = (hash ^ uint64(text[i])) * 1099511628211
	}
	return mix(hash)
}

// mix is the finishing step of SplitMix64, after its increment.
func mix(x uint64) uint64 {
	x += 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
