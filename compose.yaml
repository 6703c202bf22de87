# PostgreSQL, the API and a worker; with `--profile dask`, a Dask cluster too. See docs/operations.md.
name: bonusmalus

x-service: &service
  build:
    context: .
    args:
      EXTRAS: "[dask,formats]"
  init: true
  restart: unless-stopped
  stop_grace_period: 35s # longer than BONUSMALUS_DRAIN_SECONDS
  volumes:
    - files:/data # uploads, results and shards: every container must see the same ones

x-on-database: &on-database
  depends_on:
    database:
      condition: service_healthy
  environment:
    BONUSMALUS_DATABASE_URL: postgresql://bonusmalus@database:5432/bonusmalus
    PGPASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD}
    BONUSMALUS_ADMIN_KEY: ${BONUSMALUS_ADMIN_KEY:?Set BONUSMALUS_ADMIN_KEY}
    BONUSMALUS_DASK_SCHEDULER: ${BONUSMALUS_DASK_SCHEDULER:-}
    BONUSMALUS_WEBHOOK_URL: ${BONUSMALUS_WEBHOOK_URL:-}
    BONUSMALUS_WEBHOOK_SECRET: ${BONUSMALUS_WEBHOOK_SECRET:-}

services:
  database:
    image: postgres:15
    restart: unless-stopped
    shm_size: 256mb
    environment:
      POSTGRES_USER: bonusmalus
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      # Over TCP: while it first sets itself up, it answers on its socket only.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, bonusmalus]
      interval: 3s
      retries: 20

  api:
    <<: [*service, *on-database]
    command: [bonusmalus, serve, --host, 0.0.0.0, --port, "8000", --no-worker]
    ports:
      - 127.0.0.1:8000:8000 # it speaks plain HTTP: put a TLS proxy in front

  worker:
    <<: [*service, *on-database]
    command: [bonusmalus, worker]
    healthcheck:
      disable: true

  # Dask has no authentication, so no port of it is published.
  dask-scheduler:
    <<: *service
    profiles: [dask]
    command: [dask, scheduler, --port, "8786", --no-dashboard]
    healthcheck:
      disable: true

  dask-worker:
    <<: *service
    environment: # so that it reads its own shards
      BONUSMALUS_DATABASE_URL: postgresql://bonusmalus@database:5432/bonusmalus
      PGPASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD}
    profiles: [dask]
    command: [dask, worker, "tcp://dask-scheduler:8786", --nthreads, "2", --no-dashboard]
    depends_on: [dask-scheduler]
    deploy:
      replicas: 2
    healthcheck:
      disable: true

volumes:
  database:
  files:
