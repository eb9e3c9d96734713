# From the root of your crate: docker build -f ci/kubernetes/Dockerfile -t misrule:local .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /built

FROM debian:bookworm-slim
COPY --from=build /built/bin/ /usr/local/bin/
USER 65534
ENTRYPOINT ["misrule"]
