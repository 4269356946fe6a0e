# From the repository's root: docker build -f docker/Dockerfile -t bayesrx .
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
# For a build with no network, from a folder of wheels.
ARG PIP_NO_INDEX
ARG PIP_FIND_LINKS
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY dsp dsp
COPY service service
COPY clients clients
RUN python3 -m venv /opt/bayesrx \
 && PIP_CONSTRAINT=constraints.txt /opt/bayesrx/bin/pip install --no-cache-dir ".[redis]"

FROM ${BASE_IMAGE}
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin bayesrx \
 && install -d -o bayesrx -g bayesrx /data /var/cache/bayesrx
COPY --from=build /opt/bayesrx /opt/bayesrx
ENV PATH=/opt/bayesrx/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/bayesrx \
    BAYESRX_DATA_DIR=/data \
    BAYESRX_HOST=0.0.0.0 \
    BAYESRX_PORT=8750
USER 10001:10001
RUN python3 -m bayesrx_cli.kernels
VOLUME /data
EXPOSE 8750
# The long start is for another kind of processor than the build's, where the kernels compile anew.
HEALTHCHECK --interval=10s --timeout=5s --start-period=300s \
  CMD ["python3", "-c", "import http.client as h, os, sys; c = h.HTTPConnection('127.0.0.1', int(os.environ['BAYESRX_PORT'])); c.request('GET', '/healthz'); r = c.getresponse(); print(r.read().decode()); sys.exit(r.status != 200)"]
STOPSIGNAL SIGTERM
ENTRYPOINT ["bayesrx"]
CMD ["serve"]
