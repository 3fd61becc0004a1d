# docker build -t ecotone .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" ecotone run harvesting
ARG BASE=debian:13.1-slim
FROM ${BASE}

# DOLFINx compiles forms as it runs. Gmsh links the X libraries, and PyVista draws through OSMesa.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        python3-venv python3-dev gcc libc6-dev libgomp1 libosmesa6 \
        libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 \
    && rm -rf /var/lib/apt/lists/*

COPY requirements.txt /src/
# For a build with no index: --build-arg PIP_OPTIONS="--no-index --find-links /wheels"
ARG PIP_OPTIONS=""
RUN python3 -m venv /opt/ecotone \
    && /opt/ecotone/bin/pip install --no-cache-dir ${PIP_OPTIONS} -r /src/requirements.txt

COPY pyproject.toml README.md LICENSE /src/
COPY app /src/app
COPY forms /src/forms
COPY scenarios /src/scenarios
RUN /opt/ecotone/bin/pip install --no-cache-dir --no-deps --no-build-isolation /src \
    && rm -rf /src \
    && useradd --create-home --uid 1000 ecotone \
    && install -d -o ecotone /data

# Compiled code is kept beside the results, so that it outlives the container.
ENV PATH=/opt/ecotone/bin:$PATH ECOTONE_CACHE=/data/.ecotone-cache MPLCONFIGDIR=/tmp/matplotlib \
    HYDRA_LAUNCHER=fork
USER ecotone
WORKDIR /data
ENTRYPOINT ["ecotone"]
CMD ["--help"]
