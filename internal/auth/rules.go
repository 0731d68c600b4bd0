package auth

// Right is a set of things that a caller may do.
type Right uint8

// The rights. Public needs no credentials at all.
const (
	Public Right = 1 << iota
	// ReadTable covers the routing table and who leads.
	ReadTable
	// Read covers all that is known of the fleet.
	Read
	// Report covers measurements and arrivals, of the caller's own site.
	Report
	// Operate covers queries that solve, and overrides.
	Operate
)

// An agent reads the table because a scheduler that counts arrivals also routes them.
var roles = map[string]Right{
	"agent":    ReadTable | Report,
	"reader":   ReadTable | Read,
	"operator": ReadTable | Read | Operate,
}

// rules give the right that each gRPC method needs. A method that is not listed is refused to everyone.
var rules = map[string]Right{
	"/sluice.v1.OptimizerService/Report":         Report,
	"/sluice.v1.OptimizerService/ReportArrivals": Report,
	"/sluice.v1.OptimizerService/ReportDoor":     Report,
	"/sluice.v1.OptimizerService/WatchLeader":    ReadTable,
	"/sluice.v1.OptimizerService/GetRouting":     ReadTable,
	"/sluice.v1.OptimizerService/WatchRouting":   ReadTable,
	"/sluice.v1.OptimizerService/GetStatus":      Read,
	"/sluice.v1.OptimizerService/GetAdvice":      Read,
	"/sluice.v1.OptimizerService/Override":       Operate,
	"/sluice.v1.BackupService/Backup":            Read,
	"/sluice.v1.BackupService/Restore":           Operate,
	"/sluice.v1.WhatIfService/ExportModel":       Read,
	"/sluice.v1.WhatIfService/Compare":           Operate,
	"/sluice.v1.WhatIfService/Sweep":             Operate,
	"/sluice.v1.WhatIfService/RankLosses":        Operate,
	"/sluice.v1.SizingService/SizeRates":         Operate,
	"/sluice.v1.SizingService/SizeFleet":         Operate,

	"/grpc.health.v1.Health/Check":                                   Public,
	"/grpc.health.v1.Health/List":                                    Public,
	"/grpc.health.v1.Health/Watch":                                   Public,
	"/grpc.reflection.v1.ServerReflection/ServerReflectionInfo":      ReadTable,
	"/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo": ReadTable,

	"/envoy.service.discovery.v3.AggregatedDiscoveryService/StreamAggregatedResources": ReadTable,
	"/envoy.service.discovery.v3.AggregatedDiscoveryService/DeltaAggregatedResources":  ReadTable,
	"/envoy.service.cluster.v3.ClusterDiscoveryService/StreamClusters":                 ReadTable,
	"/envoy.service.cluster.v3.ClusterDiscoveryService/DeltaClusters":                  ReadTable,
	"/envoy.service.cluster.v3.ClusterDiscoveryService/FetchClusters":                  ReadTable,
	"/envoy.service.endpoint.v3.EndpointDiscoveryService/StreamEndpoints":              ReadTable,
	"/envoy.service.endpoint.v3.EndpointDiscoveryService/DeltaEndpoints":               ReadTable,
	"/envoy.service.endpoint.v3.EndpointDiscoveryService/FetchEndpoints":               ReadTable,
	"/envoy.service.load_stats.v3.LoadReportingService/StreamLoadStats":                Report,
}

var activities = map[Right]string{
	ReadTable: "read the table", Read: "read the fleet's state", Report: "report", Operate: "run queries or override",
}
