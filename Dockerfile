# docs/install.md says how to run this image.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo rustc --locked --release --bin keylatch -- -C target-feature=+crt-static -C strip=debuginfo
RUN install -D target/release/keylatch /image/usr/local/bin/keylatch \
    && install -D -m 644 packaging/docker/keylatch.conf /image/etc/keylatch/keylatch.conf \
    && install -D -m 644 /etc/ssl/certs/ca-certificates.crt /image/etc/ssl/certs/ca-certificates.crt \
    && mkdir /data

FROM scratch
COPY --from=build /image /
# The user of Redis's and Valkey's images, so that their volumes can be taken over.
COPY --from=build --chown=999:999 /data /data
USER 999:999
ENV PATH=/usr/local/bin
WORKDIR /data
VOLUME /data
EXPOSE 6379
HEALTHCHECK --interval=10s --start-period=60s CMD ["keylatch", "ping"]
# The image's settings are in a file, so that variables and flags beat them.
ENTRYPOINT ["keylatch", "/etc/keylatch/keylatch.conf"]
