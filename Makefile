# docs/lab.md describes these targets and their variables.

SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.NOTPARALLEL:

LAB := bin/lab
PKGS := ./...

# flag passes a variable on, if it is set, as one word and exactly as it was typed.
flag = $(if $(value $2),--$1='$(subst ','\'',$(value $2))')
# sources lists the checkout's files that match the patterns, committed or not.
sources = $(wildcard $(shell git ls-files --cached --others --exclude-standard -- $1))

.PHONY: build dist image generate clean demo vm bench kernel-deb $(LAB)
.PHONY: test check prepare test-unit test-manifests test-privileged test-vm test-vm-short test-kernels stress fuzz test-stress
.PHONY: lint lint-go lint-bpf lint-kernel lint-shell lint-generated format

build:
	CGO_ENABLED=0 go build -o bin/ ./cmd/...

dist: $(LAB)
	tool=$$($(LAB) tool nfpm); PATH="$$tool:$$PATH" packaging/dist.sh

image:
	packaging/image.sh

generate: $(LAB)
	@$(LAB) install bpf
	go generate ./...

clean:
	rm -rf bin dist

$(LAB):
	@CGO_ENABLED=0 go build -o $@ ./test/lab/cmd/lab

demo: $(LAB)
	@$(LAB) test --suite=demo --kernel=stock $(call flag,kernel,KERNEL)

vm: $(LAB)
	@$(LAB) vm $(call flag,kernel,KERNEL) $(call flag,guest,GUEST) $(call flag,run,RUN) \
		$(call flag,icount,ICOUNT) $(call flag,tree,TREE) $(call flag,timeout,TIMEOUT)

bench:
	@CGO_ENABLED=0 go build -o bin/benchmark/ ./cmd/cachebpf ./test/bench/cmd/...
	@MAKEFLAGS= PATH="$$PATH:/usr/sbin:/sbin" bin/benchmark/bench $(call flag,filter,FILTER) $(call flag,policy,POLICY) $(call flag,repeat,REPEAT) \
		$(call flag,kernel,KERNEL) $(call flag,disk,DISK) $(call flag,twitter,TWITTER) $(call flag,host,HOST) $(call flag,tree,TREE) $(call flag,scale,SCALE) $(call flag,out,OUT) \
		$(call flag,profile,PROFILE)

kernel-deb: $(LAB)
	@$(LAB) kernel-deb $(call flag,config,CONFIG)

# Tests

test: prepare check lint-generated test-manifests test-privileged test-vm-short

check: lint test-unit

prepare: $(LAB)
	@$(LAB) prepare

# The race detector doubles what io.ReadAll allocates, so the bound on that is tested without it.
test-unit:
	go test -race $(PKGS)
	go test -run=InLittleMemory ./cmd/cachebpf

# A module of its own, which keeps the Kubernetes API out of the product's.
test-manifests: $(LAB)
	helm=$$($(LAB) tool helm); prometheus=$$($(LAB) tool prometheus); cd deploy && PATH="$$helm:$$prometheus:$$PATH" go test -count=1 ./...

# These load BPF programs and attach none, so they need root but no guest.
test-privileged: $(LAB)
	@$(LAB) install bpf
	go test -tags=privileged $(if $(filter 0,$(shell id -u)),,-exec='sudo --preserve-env=CACHEBPF_TRACES') \
		$(sort $(dir $(addprefix ./,$(shell git grep --untracked -l '^//go:build.*privileged' -- '*_test.go'))))

test-vm: $(LAB)
	@$(LAB) test $(call flag,suite,SUITE) $(call flag,kernel,KERNEL) $(call flag,run,RUN_TESTS) \
		$(call flag,bench,BENCH) $(call flag,icount,ICOUNT)

test-vm-short: $(LAB)
	@$(LAB) test --short

test-kernels: $(LAB)
	@$(LAB) test --every-kernel $(call flag,suite,SUITE) $(call flag,kernel,KERNEL) $(call flag,run,RUN_TESTS)

stress: fuzz test-stress

# A count, since go test now and then takes the end of a time for a failure.
FUZZ_TIME := 100000x

fuzz:
	git grep --untracked -oE '^func Fuzz\w+' -- '*_test.go' | while IFS=': ' read -r file _ name; do \
		go test "./$${file%/*}" -run='^$$' -fuzz="^$$name\$$" -fuzztime=$(FUZZ_TIME) || exit; done

test-stress: $(LAB)
	@$(LAB) test --stress=1h $(call flag,stress,TIME) $(call flag,seed,SEED) \
		$(call flag,suite,SUITE) $(call flag,kernel,KERNEL) $(call flag,run,RUN_TESTS)

# Linters

BPF_C = $(call sources,'*.[ch]' '*.cc' ':!kernel')

lint: lint-go lint-bpf lint-kernel lint-shell

# golangci-lint includes go vet.
lint-go: $(LAB)
	tool=$$($(LAB) tool golangci-lint); "$$tool/golangci-lint" run $(PKGS)

lint-bpf: $(LAB)
	@$(LAB) install lint
	clang-format-19 --dry-run --Werror $(BPF_C)

lint-kernel: $(LAB)
	@$(LAB) install lint
	tool=$$($(LAB) tool checkpatch); check="$$tool/checkpatch.pl --no-tree --quiet --terse --show-types"; \
		$$check --file $(call sources,'kernel/*.[ch]'); \
		$$check --no-signoff - <kernel/hooks.patch

lint-shell: $(LAB)
	@$(LAB) install lint
	shellcheck .ci/run $(call sources,'*.sh')

# Compiles the BPF C with -Wall -Werror, and fails if that changes a committed object.
lint-generated: $(LAB)
	@$(LAB) install bpf lint
	@sums() { git ls-files -z --cached --others --exclude-standard | xargs -0 sha256sum 2>&1 || true; }; \
		before=$$(sums); go generate ./...; \
		diff <(echo "$$before") <(sums) || { echo "these generated files were stale: commit them"; exit 1; }

format: $(LAB)
	@$(LAB) install lint
	@gofmt -w $(call sources,'*.go')
	@clang-format-19 -i $(BPF_C)
