package xds

import (
	"maps"
	"math"
	"slices"
	"strings"

	cluster "github.com/envoyproxy/go-control-plane/envoy/config/cluster/v3"
	core "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	endpoint "github.com/envoyproxy/go-control-plane/envoy/config/endpoint/v3"
	listener "github.com/envoyproxy/go-control-plane/envoy/config/listener/v3"
	route "github.com/envoyproxy/go-control-plane/envoy/config/route/v3"
	router "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/router/v3"
	manager "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/network/http_connection_manager/v3"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/sluice-lb/sluice/internal/fleet/proxyname"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// weightScale is the weight of a share of 1. The weights of a priority must add up within 32 bits.
const weightScale = 1e8

// resourceName is CLASS/ORIGIN, or CLASS/ORIGIN/TASK/FROM for a class with tasks.
func resourceName(row *sluicev1.Row) string {
	parts := []string{row.GetClass(), row.GetOrigin()}
	if row.GetTask() != "" {
		parts = append(parts, row.GetTask(), row.GetFrom())
	}
	for i, part := range parts {
		parts[i] = proxyname.Encode(part)
	}
	return strings.Join(parts, "/")
}

// newListener is what a gRPC client asks for first. It sends every call to the cluster of the same name.
func newListener(name string) (*listener.Listener, error) {
	filter, err := anypb.New(&router.Router{})
	if err != nil {
		return nil, err
	}
	api, err := anypb.New(&manager.HttpConnectionManager{
		StatPrefix:  "sluice",
		HttpFilters: []*manager.HttpFilter{{Name: "envoy.filters.http.router", ConfigType: &manager.HttpFilter_TypedConfig{TypedConfig: filter}}},
		RouteSpecifier: &manager.HttpConnectionManager_RouteConfig{RouteConfig: &route.RouteConfiguration{
			Name: name,
			VirtualHosts: []*route.VirtualHost{{
				Name: name, Domains: []string{"*"},
				Routes: []*route.Route{{
					Match:  &route.RouteMatch{PathSpecifier: &route.RouteMatch_Prefix{}},
					Action: &route.Route_Route{Route: &route.RouteAction{ClusterSpecifier: &route.RouteAction_Cluster{Cluster: name}}},
				}},
			}},
		}},
	})
	return &listener.Listener{Name: name, ApiListener: &listener.ApiListener{ApiListener: api}}, err
}

func newCluster(name string) *cluster.Cluster {
	return &cluster.Cluster{
		Name:                 name,
		ClusterDiscoveryType: &cluster.Cluster_Type{Type: cluster.Cluster_EDS},
		EdsClusterConfig: &cluster.Cluster_EdsClusterConfig{EdsConfig: &core.ConfigSource{
			ResourceApiVersion: core.ApiVersion_V3, ConfigSourceSpecifier: &core.ConfigSource_Ads{Ads: &core.AggregatedConfigSource{}},
		}},
		// gRPC honours locality weights under round robin, and Envoy only when told to.
		LbPolicy: cluster.Cluster_ROUND_ROBIN,
		CommonLbConfig: &cluster.Cluster_CommonLbConfig{LocalityConfigSpecifier: &cluster.Cluster_CommonLbConfig_LocalityWeightedLbConfig_{
			LocalityWeightedLbConfig: &cluster.Cluster_CommonLbConfig_LocalityWeightedLbConfig{},
		}},
		LrsServer: &core.ConfigSource{ConfigSourceSpecifier: &core.ConfigSource_Self{Self: &core.SelfConfigSource{}}},
	}
}

type address struct {
	host string
	port uint16
}

// newAssignment makes each site a locality. A weight may not be 0, so sites with no share go to the
// next priority, where they serve when all the others are down. It also returns the sites that have
// a share and no address of their own. If that is all of them, there is no assignment.
func newAssignment(name string, shares map[string]float64, spares []string, endpoints map[string][]string) (_ *endpoint.ClusterLoadAssignment, unreachable []string) {
	assignment := &endpoint.ClusterLoadAssignment{ClusterName: name}
	taken, placed := map[address]bool{}, map[string]bool{}
	place := func(site string, weight, priority uint32) bool {
		servers := newServers(endpoints[site], taken)
		if placed[site] = true; servers != nil {
			assignment.Endpoints = append(assignment.Endpoints, &endpoint.LocalityLbEndpoints{
				Locality: &core.Locality{SubZone: site}, LoadBalancingWeight: wrapperspb.UInt32(weight), Priority: priority, LbEndpoints: servers,
			})
		}
		return servers != nil
	}
	sites := slices.Sorted(maps.Keys(shares))
	var total float64
	for _, site := range sites {
		total += shares[site]
	}
	for _, site := range sites {
		if weight := math.Round(weightScale * shares[site] / total); weight >= 1 && !place(site, uint32(weight), 0) {
			unreachable = append(unreachable, site)
		}
	}
	if len(assignment.GetEndpoints()) == 0 {
		return nil, unreachable
	}
	for _, site := range slices.Concat(sites, spares) {
		if !placed[site] {
			place(site, 1, 1)
		}
	}
	return assignment, unreachable
}

// newServers leaves out addresses that are taken: gRPC rejects an assignment that repeats one.
func newServers(endpoints []string, taken map[address]bool) (servers []*endpoint.LbEndpoint) {
	for _, text := range endpoints {
		host, port, err := proxyname.SplitEndpoint(text)
		if err != nil || taken[address{host, port}] {
			continue
		}
		taken[address{host, port}] = true
		servers = append(servers, &endpoint.LbEndpoint{HostIdentifier: &endpoint.LbEndpoint_Endpoint{Endpoint: &endpoint.Endpoint{
			Address: &core.Address{Address: &core.Address_SocketAddress{SocketAddress: &core.SocketAddress{
				Address: host, PortSpecifier: &core.SocketAddress_PortValue{PortValue: uint32(port)},
			}}},
		}}})
	}
	return servers
}
