package model

import (
	"github.com/sluice-lb/sluice/internal/fleet/proxyname"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
)

// checkEndpoints looks at one site alone, so that no agent's report can spoil another site.
func (c *modelCheck) checkEndpoints(list *schemafile.Path, endpoints []string) {
	c.checkLength(list, len(endpoints), limitReplicas)
	for i, err := range proxyname.CheckEndpoints(endpoints) {
		c.mistakes.Addf(list.Index(i), "%s: %v", schemafile.Quote(endpoints[i]), err)
	}
}
