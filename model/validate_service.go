package model

import (
	"github.com/sluice-lb/sluice/internal/fleet"
	"github.com/sluice-lb/sluice/internal/format/schemafile"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// checkService checks the fields that take a resource beyond product form.
func (c *modelCheck) checkService(at *schemafile.Path, r *sluicev1.Resource, isLink bool) {
	if r.UnitCost != nil {
		c.checkAmount(at.Field("unit_cost"), r.GetUnitCost())
	}
	name := func() string { return schemafile.Quote(r.GetName()) }
	if r.UnitCost != nil && (r.GetKind() == sluicev1.ResourceKind_RESOURCE_KIND_DELAY || !hasServers(r)) {
		c.mistakes.Addf(at.Field("unit_cost"), "%s has no servers to buy; remove unit_cost", name())
	}
	if r.Scv != nil {
		c.checkSCV(at.Field("scv"), r.GetScv())
	}
	if r.GetPerClassService() && r.GetKind() != sluicev1.ResourceKind_RESOURCE_KIND_FCFS {
		c.mistakes.Addf(at.Field("per_class_service"), "%s is not fcfs, and only there does per_class_service matter; add kind: fcfs or remove it", name())
	}
	c.checkFailures(at, r)
	c.checkCurve(at, r)
	c.checkChannel(at, r, isLink)
}

func hasServers(r *sluicev1.Resource) bool {
	return len(r.GetThroughputCurve()) == 0 && r.GetKind() != sluicev1.ResourceKind_RESOURCE_KIND_CSMA_CD
}

func (c *modelCheck) checkSCV(at *schemafile.Path, scv float64) {
	c.noteFineness(scv)
	if !(scv >= 0 && scv <= limitSCV) {
		c.mistakes.Addf(at, "%v is out of range; use 0 (constant times) to %v", scv, limitSCV)
	}
}

func (c *modelCheck) checkPositive(at *schemafile.Path, x float64) {
	if !(x >= limitSlowest && x <= limitMagnitude) {
		c.mistakes.Addf(at, "%v is out of range; use a positive number from %v to %v", x, limitSlowest, limitMagnitude)
	}
}

func (c *modelCheck) checkFailures(at *schemafile.Path, r *sluicev1.Resource) {
	if r.Mtbf == nil && r.Mttr == nil && r.GetRecovery() == sluicev1.Recovery_RECOVERY_UNSPECIFIED {
		return
	}
	name := schemafile.Quote(r.GetName())
	if _, known := sluicev1.Recovery_name[int32(r.GetRecovery())]; !known {
		c.mistakes.Addf(at.Field("recovery"), "unknown recovery %d", r.GetRecovery())
	}
	if r.Mtbf == nil || r.Mttr == nil {
		c.mistakes.Missingf(at, "%s needs both mtbf and mttr to describe its failures", name)
		return
	}
	c.checkPositive(at.Field("mtbf"), r.GetMtbf())
	c.checkAmount(at.Field("mttr"), r.GetMttr())
	switch {
	case r.GetKind() == sluicev1.ResourceKind_RESOURCE_KIND_DELAY || !hasServers(r):
		c.mistakes.Addf(at.Field("mtbf"), "%s has no servers that could fail; remove mtbf and mttr", name)
	case r.GetMtbf() > 0 && r.GetMttr() > limitDowntime*r.GetMtbf():
		c.mistakes.Addf(at.Field("mttr"), "%s would hardly ever work: mttr is over %v times mtbf", name, limitDowntime)
	case r.GetRecovery() == sluicev1.Recovery_RECOVERY_RESTART && fleet.SCV(r) != 1:
		c.mistakes.Addf(at.Field("scv"), "no method covers scv together with recovery: restart at %s; remove one", name)
	}
}

func (c *modelCheck) checkCurve(at *schemafile.Path, r *sluicev1.Resource) {
	curve := r.GetThroughputCurve()
	if len(curve) == 0 {
		return
	}
	at, name := at.Field("throughput_curve"), schemafile.Quote(r.GetName())
	c.checkLength(at, len(curve), limitCurve)
	for i, rate := range curve {
		c.checkPositive(at.Index(i), rate)
	}
	switch kind := r.GetKind(); {
	case kind == sluicev1.ResourceKind_RESOURCE_KIND_DELAY || kind == sluicev1.ResourceKind_RESOURCE_KIND_CSMA_CD:
		c.mistakes.Addf(at, "only a ps or fcfs resource can have a throughput_curve, and %s is neither", name)
	case r.Servers != nil:
		c.mistakes.Addf(at, "%s has both servers and a throughput_curve; keep one", name)
	case fleet.ServesInOneVisit(r):
		c.mistakes.Addf(at, "no method covers a throughput_curve together with scv or per_class_service at %s; remove one", name)
	}
}

func (c *modelCheck) checkChannel(at *schemafile.Path, r *sluicev1.Resource, isLink bool) {
	isChannel := r.GetKind() == sluicev1.ResourceKind_RESOURCE_KIND_CSMA_CD
	if !isChannel && r.PropagationDelay == nil {
		return
	}
	switch name := schemafile.Quote(r.GetName()); {
	case !isChannel:
		c.mistakes.Addf(at, "%s is not a csma_cd link; remove propagation_delay", name)
	case !isLink:
		c.mistakes.Addf(at.Field("kind"), "only a link can be csma_cd; move %s under links", name)
	case r.PropagationDelay == nil:
		c.mistakes.Missingf(at, "csma_cd link %s needs a propagation_delay", name)
	case fleet.Servers(r) != 1:
		c.mistakes.Addf(at, "csma_cd link %s is one channel; remove servers", name)
	default:
		c.checkAmount(at.Field("propagation_delay"), r.GetPropagationDelay())
	}
}
