# `make docker` runs this as you, with results/ in place.
services:
  reproduce:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        BASE: ${BASE:-mambaorg/micromamba:2}
    image: tracemesh
    user: ${OWNER:-1000:1000}
    init: true
    shm_size: 1gb  # MPI passes messages through shared memory
    volumes:
      - ../results:/results
