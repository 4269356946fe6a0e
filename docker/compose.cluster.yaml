# HAProxy, two nodes and Redis:
#   BAYESRX_TOKEN=... docker compose -f docker/compose.cluster.yaml up --build
name: bayesrx-cluster

x-node: &node
  build:
    context: ..
    dockerfile: docker/Dockerfile
  environment:
    BAYESRX_TOKEN: ${BAYESRX_TOKEN:?set it to a long random string}
    BAYESRX_STORE: redis://redis:6379
  depends_on:
    redis:
      condition: service_healthy
  cap_drop: [ALL]
  restart: unless-stopped
  stop_grace_period: 15s

services:
  haproxy:
    image: haproxy:lts
    ports:
      - ${BAYESRX_PUBLISH:-127.0.0.1:8750}:8750
    volumes:
      - ./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro
    depends_on: [node-a, node-b]
    ulimits:
      nofile: 65536
    restart: unless-stopped

  node-a: *node
  node-b: *node

  redis:
    image: redis:7
    # A checkpoint is on disk before it is acknowledged, and a full Redis refuses rather than forgets.
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction]
    volumes:
      - redis:/data
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  redis:
