// Package chow solves the models of Yuan-chieh Chow's "Queueing Models for Distributed Computer
// Systems" (1977) exactly. They are references for the simulator, with which they share no code.
//
// Arrivals are Poisson, processors are exponential and serve in order, and one dispatcher sees every
// queue, the job in service included. Rates are totals, and the result is the mean response time
// unless a function says otherwise. The load must be below capacity.
package chow
