# `make docker` runs this as you, with results/ in place.
services:
  reproduce:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        BASE: ${BASE:-debian:13-slim}
    image: tracemesh
    platform: linux/amd64  # the only one that has the DOLFINx wheel
    user: ${OWNER:-1000:1000}
    init: true
    shm_size: 1gb  # MPI passes messages through shared memory
    volumes:
      - ../results:/results
