//go:build !linux

package main

func leaveProcessOne() {}
