// Package approx solves mixed queueing networks that are too large for package
// mva, or that have no product form.
//
// Describe the network in a [Spec], check it with [NewNetwork], and call
// [Network.Solve] or [Network.Cost] with a load. A load has one entry for each
// centre, the servers kept busy by plain open work, as in package mva. After
// those comes the arrival rate of each of the Spec's open classes. Only work
// that differs in service time, priority or pools needs to be a class.
//
// NewNetwork splits the network into independent parts and gives each the most
// accurate method that it can afford. The choice never depends on the load, and
// iterations run to about twelve digits, so results can be differentiated.
//
// The methods are those of de Souza e Silva, "Algorithms for Queueing Network
// Analysis of Distributed Systems", and of Chandy and Sauer, "Approximate Methods
// for Analyzing Queueing Network Models of Computing Systems". None has an error
// bound; docs/methods/queueing.md gives their measured errors.
package approx
