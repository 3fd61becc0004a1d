# docker build -t ecotone .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" ecotone run harvesting
# The base is any Debian with micromamba on PATH.
ARG BASE=mambaorg/micromamba:2.3.2
FROM ${BASE}
USER root

# PyVista draws through OSMesa.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libosmesa6 \
    && rm -rf /var/lib/apt/lists/*

# The image may run on an older processor than the one that builds it.
COPY environment.yml /src/
RUN CONDA_OVERRIDE_ARCHSPEC="$(uname -m)" micromamba create --yes --quiet \
        --prefix /opt/ecotone --file /src/environment.yml \
    && micromamba clean --yes --quiet --force-pkgs-dirs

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
