//go:build !unix

package datadir

// etcd maps no more than its database here.
func checkAddressSpace() error { return nil }

// HandBack has nothing to do where files inherit their access from the directory.
func (Dir) HandBack() error { return nil }
