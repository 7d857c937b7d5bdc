x-node: &node
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args:
      BASE: citusdata/citus:13.2.0
  command: postgres -c citus.enable_statistics_collection=off -c citus.node_conninfo=sslmode=prefer
  # An init process adopts orphans. As PID 1 the postmaster would, and would take a killed one for a crash.
  init: true
  environment:
    PGDATA: /var/lib/pgdata
    POSTGRES_DB: happi
    POSTGRES_PASSWORD: &password ${POSTGRES_PASSWORD:?choose a password for the user postgres}
    # With this the nodes log in to each other.
    PGPASSWORD: *password
  healthcheck:
    # Over TCP, which is closed while the first start sets the database up.
    test: pg_isready -h 127.0.0.1 -U postgres -d happi
    interval: 2s
    retries: 60

services:
  coordinator:
    <<: *node
    ports:
      - 127.0.0.1:${HAPPI_PORT:-5432}:5432
    volumes:
      - coordinator:/var/lib/pgdata
  worker1:
    <<: *node
    volumes:
      - worker1:/var/lib/pgdata
  worker2:
    <<: *node
    volumes:
      - worker2:/var/lib/pgdata
  join:
    <<: *node
    healthcheck:
      disable: true
    depends_on:
      coordinator: {condition: service_healthy}
      worker1: {condition: service_healthy}
      worker2: {condition: service_healthy}
    command: >-
      psql -h coordinator -U postgres -d happi -v ON_ERROR_STOP=1
      -c "SELECT citus_set_coordinator_host('coordinator', 5432)"
      -c "SELECT citus_add_node('worker1', 5432)"
      -c "SELECT citus_add_node('worker2', 5432)"

volumes:
  coordinator:
  worker1:
  worker2:
