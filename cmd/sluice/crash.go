package main

import "runtime/debug"

// abortOnCrash makes a panic or a fatal error of the runtime end the process with SIGABRT. Go would
// exit with status 2, which here means bad usage, and which a supervisor is told not to restart.
func abortOnCrash() {
	debug.SetTraceback("crash")
	leaveProcessOne()
}
