# RocksDB is compiled once and kept here, for every cargo profile and every checkout.
ROCKSDB_CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/quorate/rocksdb-11.8.1
export ROCKSDB_LIB_DIR := $(ROCKSDB_CACHE)
export ROCKSDB_STATIC := 1

.PHONY: build run cluster test lint check prerequisites

build: prerequisites
	cargo build --release --locked

# One node. Extra flags go in ARGS.
run: build
	exec target/release/quorate serve $(ARGS)

# Three local nodes.
cluster: build
	exec scripts/local-cluster target/release/quorate $(ARGS)

test: prerequisites
	@scripts/need curl $(if $(filter Linux,$(shell uname)),faketime)
	cargo test --workspace --locked

lint: prerequisites
	@scripts/need shellcheck
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- --deny warnings
	git grep -lE '^#!.*\b(ba)?sh$$' | xargs shellcheck

check: lint test

prerequisites:
	@scripts/need c++ libclang
	@scripts/cache-rocksdb "$(ROCKSDB_CACHE)"
