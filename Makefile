# measure builds sluice and the tool that the target names, and runs the tool with the flags given.
measure = @bin=$$(mktemp -d) && trap 'rm -rf "$$bin"' EXIT && trap 'exit 130' INT TERM HUP && \
	go build -o "$$bin/" ./cmd/sluice ./tools/$@ && "$$bin/$@" -sluice "$$bin/sluice" $(1)

# Needs haproxy, takes 21 minutes, and rewrites its tables in docs/methods/arena.md.
.PHONY: arena
arena:
	$(call measure,$(ARENA_FLAGS))

# Needs haproxy and gunicorn, and takes six minutes. See docs/methods/arena.md.
.PHONY: e2e
e2e:
	$(call measure,$(E2E_FLAGS))

# Needs haproxy and the right to create cgroups. See docs/reference/haproxy.md.
.PHONY: e2e-agents
e2e-agents:
	$(call measure,$(E2E_FLAGS))

# Needs etcd and etcdctl. CHAOS_FLAGS=-short injects each kind of fault once. See docs/reference/availability.md.
.PHONY: chaos
chaos:
	$(call measure,$(CHAOS_FLAGS))

# Takes ten minutes, unless SCALE_FLAGS gives a -duration. See docs/reference/availability.md.
.PHONY: scale
scale:
	$(call measure,$(SCALE_FLAGS))

# See docs/guides/deploy.md. IMAGE is a tag, TARGETS a list of OS/ARCH, and WAYS any of archive, deb and go.
.PHONY: image release compose-check deploy-check install-check
image:
	scripts/image $(IMAGE)

release:
	scripts/release $(TARGETS)

compose-check:
	scripts/check-stack

deploy-check:
	go test -C deploy/kubernetes/check -count=1 .
	scripts/check-units

install-check:
	scripts/check-install $(WAYS)

# Every figure in docs/methods/performance.md. Takes about seven minutes, and needs an idle machine.
.PHONY: bench
bench:
	go test -p 1 ./model ./cmd/sluice -run '^$$' -benchtime 1x -timeout 30m \
	  -bench 'ColdAndWarm|Rivals|BenchmarkReplicas|TenTasks|SolveAtScale'
	go test ./mva -run '^$$' -benchtime 300ms -bench 'BenchmarkCost|Octave'
