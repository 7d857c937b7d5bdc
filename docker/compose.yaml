services:
  happi:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      POSTGRES_DB: happi
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the user postgres}
    ports:
      - 127.0.0.1:${HAPPI_PORT:-5432}:5432
    volumes:
      - data:/var/lib/postgresql/data

volumes:
  data:
