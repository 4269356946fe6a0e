# One node, with its sessions in a volume:
#   BAYESRX_TOKEN=... docker compose -f docker/compose.yaml up --build
name: bayesrx

services:
  bayesrx:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      BAYESRX_TOKEN: ${BAYESRX_TOKEN:?set it to a long random string}
    ports:
      - ${BAYESRX_PUBLISH:-127.0.0.1:8750}:8750
    volumes:
      - sessions:/data
    cap_drop: [ALL]
    restart: unless-stopped
    stop_grace_period: 15s

volumes:
  sessions:
