# The image for docker-compose.yml. Build it from the top of the project.
# The official Spark images have no NumPy or pandas; pyspark brings the whole of Spark with it.
FROM python:3.11-slim-bookworm

RUN apt-get update \
    && apt-get install --yes --no-install-recommends git make openjdk-17-jre-headless procps \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 analyst \
    && install --directory --owner analyst --group analyst /app /app/out

USER analyst
WORKDIR /app
ENV PATH=/home/analyst/venv/bin:$PATH

COPY --chown=analyst:analyst . .
RUN python -m venv /home/analyst/venv \
    && pip install --no-cache-dir --editable ".[spark,test]" jupyterlab

CMD ["daccox", "--help"]
