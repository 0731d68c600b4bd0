processors:
  - {name: desk, kind: delay}
  - {name: front, kind: ps, servers: 4, replicas: 2, speed: 1.5}
  - {name: back, kind: fcfs}
tasks:
  - name: users
    processor: desk
    population: 40
    think_time: 2.5s
    fan_out: {web: 2}
    entries:
      - {name: visit, phases: [{}, {calls: {page: 0.5, image: 2}}]}
  - name: web
    processor: front
    threads: 8
    replicas: 2
    entries:
      - name: page
        phases:
          - {demand: 20ms, scv: 4, exact_calls: true, calls: {fetch: 2}}
          - {demand: 10ms, calls: {fetch: 0.25}}
          - {demand: 1ms}
      - {name: image, phases: [{demand: 5ms}]}
  - name: store
    processor: back
    unlimited: true
    fan_in: {web: 2}
    entries:
      - {name: fetch, phases: [{demand: 3ms, think_time: 10ms}]}
