# The fleet. From the root of the project: docker build -t fleet:dev -f examples/fleet/Dockerfile .

# `compiled` builds the program here. `prebuilt` takes a static `fleet` from the build context.
ARG BINARY=compiled

FROM rust:1.95 AS build
WORKDIR /src
COPY . .
RUN cargo rustc --locked --release --package fleet --bin fleet -- -C target-feature=+crt-static -C strip=symbols

FROM scratch AS compiled
COPY --from=build /src/target/release/fleet /

FROM scratch AS prebuilt
COPY fleet /

FROM ${BINARY} AS binary

FROM scratch
COPY --from=binary /fleet /usr/local/bin/
USER 65532:65532
ENTRYPOINT ["fleet"]
