// Package model turns a description of a fleet into a routing plan.
//
// [ReadFile] reads and checks a model file. [Solve] finds the routing with the
// least delay, and [Evaluate] predicts the delay of a routing that is given.
// Both return a plan: the routing with the utilizations, queue lengths, response
// times and marginal delays that it leads to.
//
// Each site and link is a mixed queueing network, solved by package mva. Given
// the flows they are independent, so each is one block of a problem for package
// flowdev. The formulation is that of de Souza e Silva, "Algorithms for Queueing
// Network Analysis of Distributed Systems", chapters 5 and 6.
//
// A station without product form, or too large to solve exactly, is predicted by
// package mva/mixed. Closed classes tie the stations together, so with them the whole
// compiledFleet is one such network, and has a search of its own.
//
// The package does no I/O beyond reading a file, and never changes its arguments.
package model
