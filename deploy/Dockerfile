# Build from the repository's root: docker build -f deploy/Dockerfile -t steadyfleet:0.3.0 .
# The full image has a compiler, which Faust needs on Arm, where it has no wheel.
FROM python:3.11-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY build_support build_support
COPY core core
COPY pipeline pipeline
RUN python -m venv /opt/steadyfleet && /opt/steadyfleet/bin/pip install --no-cache-dir '.[java]'
# Kafka's jars, so that `up` downloads nothing.
ENV XDG_CACHE_HOME=/opt/steadyfleet/cache
RUN /opt/steadyfleet/bin/python -c 'from steadyfleet_pipeline.kafka import java; java.class_path()' \
    && chmod -R a+rX /opt/steadyfleet/cache

FROM python:3.11-slim-bookworm
COPY --from=build /opt/steadyfleet /opt/steadyfleet
ENV PATH=/opt/steadyfleet/bin:$PATH PYTHONUNBUFFERED=1 XDG_CACHE_HOME=/opt/steadyfleet/cache
# Mount a volume here to keep the topics of the embedded broker.
ENV STEADYFLEET_DATA_DIR=/var/lib/steadyfleet
RUN install -d -o 10001 -g 10001 /var/lib/steadyfleet
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
EXPOSE 9464 9465 9466
ENTRYPOINT ["steadyfleet"]
CMD ["--help"]
