package model

// The limits of a valid model, as docs/reference/model.md lists them. They lie far beyond real fleets,
// and keep a slip of the finger from exhausting memory or overflowing the arithmetic.
const (
	limitSites      = 100_000
	limitResources  = 64    // at one site
	limitBackground = 1_000 // entries at one site
	limitLinks      = 100_000
	limitRoutes     = 1_000_000
	limitClasses    = 10_000
	limitTasks      = 100   // in one class
	limitCurve      = 2_000 // points
	limitPools      = 64    // at one site

	limitServers    = 1_000_000
	limitReplicas   = 1_000_000
	limitPopulation = 100_000
	limitPoolSize   = 10_000

	// limitWeights bounds those in all the rows of a plan.
	limitWeights = 50_000_000
	// limitBytes bounds the memory that a solution is estimated to take.
	limitBytes = 8 << 30

	limitMagnitude = 1e12
	limitSlowest   = 1e-12 // speed
	limitSCV       = 1e4
	limitDowntime  = 1e6 // mttr over mtbf
)
