# In this folder: copy environment.example to .env and settings.example.toml to settings.toml, fill both in, then
#   docker compose up -d --build
# The UI is at http://127.0.0.1:4200 and the metrics at http://127.0.0.1:9464/metrics. For folders in place of S3, add
# their mounts to the volumes below: the inbox read-only, and the output writable by user 1000.
name: agri-destripe

x-image: &image
  image: agri-destripe
  pull_policy: never
  init: true
  restart: unless-stopped
  logging: { driver: local }

x-client: &client
  <<: *image
  env_file: [worker.env, .env]
  environment: &environment
    PREFECT_API_URL: http://server:4200/api
    # Where the links in alerts lead.
    PREFECT_UI_URL: http://127.0.0.1:4200
    AGRI_DESTRIPE_CONFIG: /etc/agri-destripe/settings.toml
    POSTGRES_PASSWORD: ""
  volumes:
    - ./settings.toml:/etc/agri-destripe/settings.toml:ro
    # Sharing this makes the containers one writer, for a bucket that is set to single_writer.
    - state:/home/destripe/.local/state
  depends_on:
    register: { condition: service_completed_successfully }
  stop_grace_period: 3m

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_DB: prefect
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, prefect]
      interval: 5s
      retries: 30

  server:
    <<: *image
    # One service builds the image for all: several builds of one tag at once fail.
    build: { context: .., dockerfile: deploy/Dockerfile }
    # All interfaces of its own container, which the host reaches only through the port below.
    command: prefect server start --host 0.0.0.0
    env_file: [prefect-server.env]
    environment:
      PREFECT_SERVER_API_AUTH_STRING: ${PREFECT_API_AUTH_STRING:?set it in .env}
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect:${POSTGRES_PASSWORD:?set it in .env}@postgres/prefect
    ports:
      - 127.0.0.1:4200:4200
    volumes:
      - prefect:/home/destripe/.prefect
    depends_on:
      postgres: { condition: service_healthy }
    healthcheck:
      test: [CMD, python, -c, "import http.client as h; c = h.HTTPConnection('127.0.0.1', 4200); c.request('GET', '/api/health'); assert c.getresponse().status == 200"]
      interval: 5s
      retries: 60

  register:
    <<: *client
    command: agri-destripe deploy
    restart: on-failure
    depends_on:
      server: { condition: service_healthy }

  watch:
    <<: *client
    command:
      - agri-destripe
      - watch
      - ${AGRI_DESTRIPE_DEPLOYMENT__INBOX:?set it in .env}
      - --out
      - ${AGRI_DESTRIPE_DEPLOYMENT__OUT:?set it in .env}
    environment:
      <<: *environment
      AGRI_DESTRIPE_MONITORING__METRICS_PORT: 9464
      # All interfaces of its own container, as for the server.
      AGRI_DESTRIPE_MONITORING__METRICS_HOST: 0.0.0.0
    ports:
      - 127.0.0.1:9464:9464
    healthcheck:
      test: [CMD, python, -c, "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9464); c.request('GET', '/healthz'); assert c.getresponse().status == 200"]
      interval: 30s
      start_period: 2m
      retries: 4

  worker-live:
    <<: *client
    command: prefect worker start --pool agri-destripe --work-queue live --limit 3

  worker-batch:
    <<: *client
    command: prefect worker start --pool agri-destripe --work-queue batch --limit 2
    cpu_shares: 16

volumes:
  postgres:
  prefect:
  state:
