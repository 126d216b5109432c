MODULES := $(patsubst %/go.mod,%,$(wildcard ./go.mod ./*/go.mod))
TOOLS   := $(shell go env GOPATH)/nestpool-tools
LINT_VERSION := v2.15.0
LINT    := $(TOOLS)/golangci-lint-$(LINT_VERSION)/golangci-lint

# each runs a command in every module, by that module's own go.mod.
each = @set -e; for m in $(MODULES); do echo "== $$m: $(notdir $(firstword $(1))) $(word 2,$(1))"; (cd $$m && GOWORK=off $(1)); done

.PHONY: test lint servers

test: lint servers
	$(call each,go test -race -timeout 10m ./...)

lint: $(LINT)
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "gofmt would change: $$unformatted"; exit 1; }
	$(call each,go vet ./...)
	$(call each,$(LINT) run --allow-parallel-runners ./...)

servers:
	@bash .ci/install-servers

$(LINT):
	GOWORK=off GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
