ARG PG_MAJOR=15
ARG BASE=postgres:${PG_MAJOR}-bookworm
FROM ${BASE}

RUN apt-get update \
 && apt-get install -y --no-install-recommends "postgresql-plpython3-$PG_MAJOR" python3-venv \
    gcc libc6-dev python3-dev \
 && rm -rf /var/lib/apt/lists/*

COPY . /usr/src/happi
RUN python3 -m venv /opt/happi \
 && /opt/happi/bin/pip install --no-cache-dir --constraint /usr/src/happi/requirements.lock /usr/src/happi \
 && ln -s /opt/happi/bin/happi /usr/local/bin/happi \
 && happi install \
 && echo 'CREATE EXTENSION happi CASCADE;' > /docker-entrypoint-initdb.d/happi.sql
