services:
  happi:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        PG_MAJOR: ${PG_MAJOR:-15}
    # An init process adopts orphans. As PID 1 the postmaster would, and would take a killed one for a crash.
    init: true
    environment:
      # The images' default folder differs by version, and that of 18 refuses a volume at the older one.
      PGDATA: /var/lib/pgdata
      POSTGRES_DB: happi
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the user postgres}
    ports:
      - 127.0.0.1:${HAPPI_PORT:-5432}:5432
    volumes:
      - data:/var/lib/pgdata

volumes:
  data:
