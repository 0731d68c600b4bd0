package keyfiles

import "crypto/tls"

// Config returns a new configuration with the certificate and the authorities that are in force.
// Ask again for each connection.
func (t *TLS) Config() *tls.Config { return t.current() }
