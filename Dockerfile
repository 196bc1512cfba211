# The operator and the sidecar: docker build -t qprop:dev .

# `compiled` builds the program here. `prebuilt` takes a static `qprop` from the build context.
ARG BINARY=compiled

FROM rust:1.95 AS build
WORKDIR /src
COPY . .
RUN cargo rustc --locked --release --package qprop --bin qprop -- -C target-feature=+crt-static -C strip=symbols

FROM scratch AS compiled
COPY --from=build /src/target/release/qprop /

FROM scratch AS prebuilt
COPY qprop /

FROM ${BINARY} AS binary

FROM scratch
COPY --from=binary /qprop /usr/local/bin/
USER 65532:65532
ENTRYPOINT ["qprop"]
