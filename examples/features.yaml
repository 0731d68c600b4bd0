# Two sites that product form cannot describe. See docs/reference/features.md.
sites:
  - name: oslo
    resources:
      - {name: cpu, servers: 8, mtbf: 720h, mttr: 10m}
      - {name: disk, kind: fcfs, scv: 4}
      - {name: database, kind: delay}
    pools:
      - {name: workers, size: 16, holds: [cpu, disk, connections]}
      - {name: connections, size: 4, holds: [database]}
  - name: lyon
    resources:
      - {name: cpu, servers: 8}
      - {name: disk, throughput_curve: [1, 1.8, 2.3, 2.5]}
      - {name: database, kind: delay}
    background:
      - {name: batch, population: 12, think_time: 1s, demands: {cpu: 2s}, priority: low}
routes:
  - {from: "*", to: "*", latency: 30ms}
classes:
  - name: search
    arrivals: {oslo: 70, lyon: 10}
    demands:
      "*": {cpu: 80ms, disk: 8ms, database: 40ms}
