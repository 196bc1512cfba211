# The app of the cluster tests. `e2e/kind test` builds it.

# `compiled` builds the program here. `prebuilt` takes a static `probe` from the build context.
ARG BINARY=compiled

FROM rust:1.95 AS build
WORKDIR /src
COPY . .
RUN cargo rustc --locked --release --package qprop-e2e --bin probe -- -C target-feature=+crt-static -C strip=symbols

FROM scratch AS compiled
COPY --from=build /src/target/release/probe /

FROM scratch AS prebuilt
COPY probe /

FROM ${BINARY} AS binary

FROM scratch
COPY --from=binary /probe /usr/local/bin/
USER 65532:65532
ENTRYPOINT ["probe"]
