# A whole fleet on one machine: scripts/stack up. See docs/guides/deploy.md.
# It uses plain text and no credentials, so its network is closed and no port is published.

x-container: &container
  image: ${COMPOSE_PROJECT_NAME:?use scripts/stack}-stack:local
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  mem_limit: 256m
  # Keeps lookups of a stopped container's name from going to the host's resolver.
  dns: 127.0.0.1
  dns_search: .

x-etcd: &etcd
  <<: *container
  cpus: 0.2
  environment:
    ETCD_DATA_DIR: /var/lib/sluice/etcd
    ETCD_LISTEN_CLIENT_URLS: http://0.0.0.0:2379
    ETCD_LISTEN_PEER_URLS: http://0.0.0.0:2380
    ETCD_INITIAL_CLUSTER: etcd1=http://etcd1:2380,etcd2=http://etcd2:2380,etcd3=http://etcd3:2380
    # Sluice never compacts an etcd that it does not embed.
    ETCD_AUTO_COMPACTION_RETENTION: 10m
    ETCD_LOG_LEVEL: warn

x-optimizer: &optimizer
  <<: *container
  image: ${COMPOSE_PROJECT_NAME:?use scripts/stack}:local
  cpus: 0.25
  depends_on: [etcd1, etcd2, etcd3]
  volumes: ["./fleet.yaml:/etc/sluice/fleet.yaml:ro"]
  environment:
    SLUICE_MODEL: /etc/sluice/fleet.yaml
    SLUICE_ETCD: http://etcd1:2379,http://etcd2:2379,http://etcd3:2379
    SLUICE_LISTEN: 0.0.0.0:7470
    SLUICE_DASHBOARD: 0.0.0.0:7480
    SLUICE_METRICS_LISTEN: 0.0.0.0:7490
    SLUICE_RAMP: 5s
    SLUICE_INSECURE: "true"

x-client: &client
  <<: *container
  environment:
    SLUICE_SERVER: optimizer1:7470,optimizer2:7470
    SLUICE_INSECURE: "true"

services:
  etcd1:
    <<: *etcd
    command: etcd --name etcd1 --advertise-client-urls http://etcd1:2379 --initial-advertise-peer-urls http://etcd1:2380
    volumes: ["etcd1:/var/lib/sluice"]
  etcd2:
    <<: *etcd
    command: etcd --name etcd2 --advertise-client-urls http://etcd2:2379 --initial-advertise-peer-urls http://etcd2:2380
    volumes: ["etcd2:/var/lib/sluice"]
  etcd3:
    <<: *etcd
    command: etcd --name etcd3 --advertise-client-urls http://etcd3:2379 --initial-advertise-peer-urls http://etcd3:2380
    volumes: ["etcd3:/var/lib/sluice"]

  optimizer1:
    <<: *optimizer
    command: serve --advertise optimizer1:7470 --lease 5s
  optimizer2:
    <<: *optimizer
    command: serve --advertise optimizer2:7470 --lease 5s

  # Each agent reads its site's capacity from the limit set here.
  fra:
    <<: *client
    cpus: 0.3
    command: workload site sluice agent /etc/sluice/sites/fra.yaml
  iad:
    <<: *client
    cpus: 0.25
    command: workload site sluice agent /etc/sluice/sites/iad.yaml
  sin:
    <<: *client
    cpus: 0.2
    command: workload site sluice agent /etc/sluice/sites/sin.yaml

  # 20 requests a second, for an hour.
  load:
    <<: *client
    cpus: 0.25
    depends_on: [fra, iad, sin]
    command: workload load 1h etcd1:2379,etcd2:2379,etcd3:2379

networks:
  default:
    internal: true

volumes:
  etcd1:
  etcd2:
  etcd3:
