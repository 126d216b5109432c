MODULES   := $(patsubst %/go.mod,%,$(wildcard ./go.mod ./*/go.mod))
PLATFORMS := darwin/arm64 windows/amd64 linux/386 js/wasm
ROUNDS    := 10

# The oldest Go that the library supports, and the newest. The go command fetches them.
OLDEST_GO := go1.25.0
NEWEST_GO := go1.27.3

TOOLS           := $(shell go env GOPATH)/nestpool-tools
LINT_VERSION    := v2.15.0
APIDIFF_VERSION := v0.0.0-20261121134650-e1094eeca1b5
LINT            := $(TOOLS)/golangci-lint-$(LINT_VERSION)/golangci-lint
APIDIFF         := $(TOOLS)/apidiff-$(APIDIFF_VERSION)/apidiff

# Each module is built by its own go.mod, as its users would.
export GOWORK := off

# Runs a command in the given modules, or in all of them.
each = @set -e; for m in $(or $(2),$(MODULES)); do echo "== $$m: $(notdir $(firstword $(1))) $(word 2,$(1))"; (cd $$m && $(1)); done

.PHONY: test check lint platforms toolchains api-check api bench goodput growth servers

# bench is left to check, since the pools that it compares take long to build.
test: servers
	$(call each,go test -race -timeout 20m ./...,$(filter-out ./bench,$(MODULES)))

check: lint platforms api-check toolchains
	$(call each,go test -race -timeout 10m ./...,./bench)

lint: $(LINT)
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "gofmt would change: $$unformatted"; exit 1; }
	$(call each,go vet ./...)
	$(call each,$(LINT) run --allow-parallel-runners ./...)

platforms:
	@set -e; for p in $(PLATFORMS); do echo "== build $$p"; GOOS=$${p%/*} GOARCH=$${p#*/} go build ./...; done

# database/sql changes between releases. The tests with real drivers need Go 1.26.
toolchains: servers
	GOTOOLCHAIN=$(OLDEST_GO) go test -timeout 10m ./nestsql ./nestpgx
	GOTOOLCHAIN=$(NEWEST_GO) go test -timeout 10m ./nestsql ./nestpgx
	cd integration && GOTOOLCHAIN=$(NEWEST_GO) go test -timeout 20m .

api-check: $(APIDIFF)
	@.ci/api $(APIDIFF) check

api: $(APIDIFF)
	@.ci/api $(APIDIFF) record

# One round runs every pool once, in the opposite order from the last, so that a ratio compares runs that are seconds apart.
bench: servers
	cd bench && go test -c -o bench.test . && : >results.out
	@cd bench && for round in $$(seq $(ROUNDS)); do \
		echo "round $$round of $(ROUNDS)" >&2; \
		./bench.test -test.bench '$(or $(BENCH),.)' -test.skip Goodput -test.benchtime 1x -reverse=$$((1 - round % 2)) >>results.out || { tail results.out; exit 1; }; \
	done
	@cd bench && go run ./report $(if $(CHART),-chart $(abspath $(CHART))) <results.out

goodput: servers
	cd bench && go test -run '^$$' -bench Goodput -benchtime 1x . | tee results.out
	cd bench && go run ./goodput <results.out >../docs/goodput.svg

growth:
	go test -run '^$$' -bench '^BenchmarkGrowth' -benchtime 1x . ./internal/queue

servers:
	@.ci/install-servers

$(LINT):
	GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

$(APIDIFF):
	GOBIN=$(@D) go install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)
