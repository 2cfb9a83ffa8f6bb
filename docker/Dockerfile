# From the project's root: docker build -f docker/Dockerfile -t tracemesh .
ARG BASE=mambaorg/micromamba:2
FROM ${BASE}
USER root

# Pictures are drawn through EGL, without a display.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends passwd libegl1 libgl1 libgl1-mesa-dri \
    && rm -rf /var/lib/apt/lists/*

# MMG's Scotch is not that of DOLFINx, so it has a prefix of its own.
COPY environment.yml /opt/source/
RUN micromamba create --yes --quiet --prefix /opt/env --file /opt/source/environment.yml \
    && micromamba create --yes --quiet --prefix /opt/mmg --channel conda-forge mmgsuite \
    && ln -s /opt/mmg/bin/mmg2d_O3 /opt/mmg/bin/mmg3d_O3 /opt/env/bin \
    && micromamba clean --all --yes

COPY pyproject.toml README.md LICENSE /opt/source/
COPY app /opt/source/app
COPY forms /opt/source/forms
RUN /opt/env/bin/pip install --no-cache-dir /opt/source && rm -rf /opt/source

# The home is open to all, so that the image also runs as the owner of a mounted folder.
RUN useradd --create-home --uid 1000 tracemesh \
    && chmod 1777 /home/tracemesh \
    && install --directory --owner tracemesh /results
ENV PATH=/opt/env/bin:$PATH HOME=/home/tracemesh OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
USER tracemesh
WORKDIR /results
# The base image's would activate its own, empty environment.
ENTRYPOINT []
CMD ["mpirun", "-n", "2", "tracemesh", "reproduce", "--out", "/results/paper"]
