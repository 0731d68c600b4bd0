// Package learn turns what balancers see into beliefs about a fleet: each site's concurrency, each
// class's service time there, the round trips and the arrival rates. It does no I/O and has no clock.
// docs/methods/learning.md gives the method in words, with its measured errors.
//
// # The model
//
// A site serves c jobs at once at full speed. With x present, each is stretched by g = max(1, x/c).
// A job of class k takes s_k when not stretched, and its origin's round trip r besides.
//
// A door reports, for each count n of its own jobs in flight at a site, the job-seconds A and the
// completions D. The site's level is then x = 1 + p(n-1) + m, where p = s/(s+r) leaves out jobs in
// transit and m sums the other doors' mean counts. Since those vary, g is averaged over a normal blur of x.
//
// # The fit
//
// By Little's law A/D = r + s_k g. With G = g + r/s_k, and completions taken as a Poisson process
// whose variance is inflated by phi, each candidate c has
//
//	s_k   = (sum A/G + kappa s0) / (sum D + kappa)
//	score = -sum over k of [sum D ln G + (sum D + kappa) ln s_k] / phi
//
// where s0 is the prior, worth kappa jobs. The scores and a prior on c give its posterior.
//
// That holds for shared processors whatever the distribution of job sizes, but for a pool of workers
// only with exponential sizes. So a pool is also fitted, to the latency L of jobs by the level at which they were sent:
//
//	L = r + s_k + w max(0, x-c)
//
// with w such that the waits add up to the time spent beyond c, sum A (1 - 1/g). Of the two
// disciplines, the one that better predicts those latencies is believed.
//
// # Change
//
// Under either discipline the work done, sum D s_k, equals the time that servers were busy, sum A/g.
// A hidden Markov filter compares the two in each window, under the fit and under changes of speed
// and size. Windows in which the site seems changed are kept apart, and become its evidence if that lasts.
package learn
