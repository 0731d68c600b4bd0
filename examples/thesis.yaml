# The example of section 5.6 of de Souza e Silva, "Algorithms for Queueing Network Analysis of
# Distributed Systems". Site 2 is idle; docs/reference/whatif.md sweeps the population of its chain c2.
sites:
- name: site1
  resources:
  - {name: cpu}
  - {name: disk1, kind: fcfs}
  - {name: disk2, kind: fcfs}
  background:
  - name: c1
    population: 5
    think_time: 4s
    demands: {cpu: 900ms, disk1: 250ms, disk2: 250ms}
- name: site2
  resources:
  - {name: cpu}
  - {name: disk1, kind: fcfs}
  background:
  - name: c2
    population: 0
    think_time: 3s
    demands: {cpu: 400ms, disk1: 150ms}
- name: site3
  resources:
  - {name: cpu}
  - {name: disk1, kind: fcfs}
  - {name: disk2, kind: fcfs}
  - {name: disk3, kind: fcfs}
  - {name: disk4, kind: fcfs}
links:
- {name: ring}
routes:
- from: '*'
  to: '*'
  demands: {ring: 10ms}
classes:
- name: o1
  arrivals: {site1: 6}
  demands:
    site1: {cpu: 150ms, disk1: 100ms, disk2: 100ms}
    site2: {cpu: 105ms, disk1: 60ms}
    site3: {cpu: 150ms, disk1: 140ms, disk2: 140ms, disk3: 140ms, disk4: 140ms}
- name: o3
  arrivals: {site3: 3.5}
  demands:
    site2: {cpu: 175ms, disk1: 60ms}
    site3: {cpu: 250ms, disk1: 140ms, disk2: 140ms, disk3: 140ms, disk4: 140ms}
