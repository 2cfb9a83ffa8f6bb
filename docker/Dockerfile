# From the project's root: docker build -f docker/Dockerfile -t tracemesh .
ARG BASE=debian:13-slim
FROM ${BASE}

# FEniCSx compiles forms as it runs. Pictures are drawn through EGL, without a display.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        python3 python3-venv python3-dev gcc libc6-dev libegl1 libgl1 libgl1-mesa-dri \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /opt/source/
COPY app /opt/source/app
COPY forms /opt/source/forms
RUN python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --constraint /opt/source/constraints.txt \
        "/opt/source[binary]" \
    && rm -rf /opt/source

# The home is open to all, so that the image also runs as the owner of a mounted folder.
RUN useradd --create-home --uid 1000 tracemesh \
    && chmod 1777 /home/tracemesh \
    && install --directory --owner tracemesh /results
ENV PATH=/opt/venv/bin:$PATH HOME=/home/tracemesh OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
USER tracemesh
WORKDIR /results
CMD ["mpirun", "-n", "2", "tracemesh", "reproduce", "--out", "/results/paper"]
