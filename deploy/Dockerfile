# From the checkout's root: docker build -f deploy/Dockerfile -t agri-destripe .
# One image serves the Prefect server, the workers and the watcher, so that all have the same Prefect.
FROM python:3.11-slim

COPY pyproject.toml README.md deploy/constraints.txt /src/
COPY destripe_core /src/destripe_core
COPY flows /src/flows
RUN pip install --no-cache-dir -c /src/constraints.txt '/src[dask]' \
    && rm -r /src \
    && useradd --create-home --uid 1000 destripe \
    && install -d -o destripe /home/destripe/.prefect /home/destripe/.local /home/destripe/.local/state

USER destripe
WORKDIR /home/destripe
ENV DO_NOT_TRACK=1 PREFECT_SERVER_ANALYTICS_ENABLED=false PREFECT_SERVER_UI_STATIC_DIRECTORY=/home/destripe/.prefect/ui

# Compiles the kernels into the image, so that the first granule does not wait for them.
RUN agri-destripe simulate warm --rows 400:656 && agri-destripe process warm/*.HDF --out warm/out && rm -r warm

CMD ["agri-destripe", "--help"]
