# From the repository's root:  docker build -f deploy/Dockerfile -t quorate .
# Both images must be of the same Debian release, because the binary links to its C and C++
# libraries.
ARG RUST_IMAGE=rust:1.95-slim-trixie
ARG RUNTIME_IMAGE=debian:trixie-slim

# A crate that needs RocksDB alone, with the lock file cut down to match. The next stage sees
# nothing else, so neither a change of source nor an unrelated dependency compiles RocksDB again.
FROM ${RUST_IMAGE} AS rocksdb-plan
COPY Cargo.toml /workspace.toml
COPY Cargo.lock /plan/
WORKDIR /plan
RUN printf '[package]\nname = "plan"\nedition = "2024"\n[dependencies]\n' >Cargo.toml \
    && grep '^rocksdb = ' /workspace.toml >>Cargo.toml \
    && mkdir src && touch src/lib.rs \
    && cargo update --quiet --workspace \
    && cargo tree --locked --package rocksdb --depth 1

FROM ${RUST_IMAGE} AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ libclang-dev \
    && rm -rf /var/lib/apt/lists/*
COPY --from=rocksdb-plan /plan /plan
COPY scripts/cache-rocksdb scripts/rocksdb-crc32c.cc /plan/scripts/
RUN bash /plan/scripts/cache-rocksdb /opt/rocksdb
ENV ROCKSDB_LIB_DIR=/opt/rocksdb ROCKSDB_STATIC=1
WORKDIR /src
COPY . .
# For --version. The build does not see the repository itself.
ARG QUORATE_COMMIT
RUN cargo build --profile dist --locked \
    && install --strip target/dist/quorate /quorate \
    && rm -rf target

FROM ${RUNTIME_IMAGE}
RUN groupadd --gid 10001 quorate \
    && useradd --uid 10001 --gid quorate --home-dir /var/lib/quorate \
        --shell /usr/sbin/nologin quorate \
    && install -d -o quorate -g quorate -m 700 /var/lib/quorate
# For calls out over HTTPS, as to Keystone.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /quorate /usr/local/bin/
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/quorate
# Below the volume's root, which may hold lost+found and belong to root.
ENV QUORATE_DATA_DIR=/var/lib/quorate/data QUORATE_LISTEN=0.0.0.0:8888
VOLUME /var/lib/quorate
EXPOSE 8888 9888
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s CMD ["quorate", "ready"]
ENTRYPOINT ["quorate"]
CMD ["serve"]
