# RocksDB is compiled once and kept here, for every cargo profile and every checkout.
ROCKSDB_CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/quorate/rocksdb-11.8.1-r2
export ROCKSDB_LIB_DIR := $(ROCKSDB_CACHE)
export ROCKSDB_STATIC := 1

# The suites below run the debug build, which `make test` has made anyway. For another, set BINARY.
BINARY := target/debug/quorate

# The cargo profile of what is packaged and benchmarked. PROFILE=release is quicker to build.
PROFILE := dist
OPTIMISED := target/$(PROFILE)/quorate

.PHONY: build run cluster test lint check conformance faults upgrade-test console-test \
	deploy-check compose-test package install-test guide-test kubernetes-test bench hostile \
	debug optimised prerequisites

build: prerequisites
	cargo build --release --locked

# One node. Extra flags go in ARGS.
run: build
	exec target/release/quorate serve $(ARGS)

# Three local nodes.
cluster: build
	exec scripts/local-cluster target/release/quorate $(ARGS)

test: prerequisites
	@scripts/need curl jq openssl python3 $(if $(filter Linux,$(shell uname)),faketime)
	cargo test --workspace --locked

lint: prerequisites
	@scripts/need python3 shellcheck
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- --deny warnings
	git grep -lE '^#!.*\b(ba)?sh$$' | xargs shellcheck
	scripts/lint-bench-driver
	scripts/lint-python
	tests/monitoring/run

check: lint test

conformance: debug
	tests/conformance/run $(BINARY) $(ARGS)

# Needs root.
faults: debug
	tests/faults/run $(BINARY) $(ARGS)

# Needs root.
upgrade-test: debug
	tests/faults/upgrade-test $(BINARY) $(ARGS)

console-test: debug
	tests/console/run $(BINARY)

deploy-check: debug
	tests/deploy/check $(BINARY)

# Needs Docker and root.
compose-test: prerequisites
	tests/deploy/compose-test $(ARGS)

package: optimised
	scripts/package $(OPTIMISED)

# Needs Docker and root.
install-test: package
	tests/deploy/install-test $(OPTIMISED) $(ARGS)

# Needs Docker and root.
guide-test: debug
	tests/deploy/guide-test $(BINARY)

# Needs Docker, root, etcd and Kubernetes' programs.
kubernetes-test: debug
	tests/deploy/kubernetes-test $(BINARY)

bench: optimised
	tests/bench/run $(OPTIMISED) $(ARGS)

hostile: optimised
	tests/bench/run $(OPTIMISED) hostile $(ARGS)

# The same features as the tests have, so that nothing is compiled twice.
debug: prerequisites
	cargo build --workspace --all-targets --locked

optimised: prerequisites
	cargo build --profile $(PROFILE) --locked

prerequisites:
	@scripts/need c++ libclang
	@scripts/cache-rocksdb "$(ROCKSDB_CACHE)"
