# UNTRIED: this file has not been run. Put fullchain.pem and privkey.pem into deploy/tls/, set the
# host name in nginx.conf, and from this folder:
#   DATABASE_PASSWORD=… PUBLIC_URL=https://maps.example/gis docker compose up -d
name: realscene

x-node: &node
  build: { context: .., dockerfile: deploy/Dockerfile }
  init: true
  restart: unless-stopped
  stop_grace_period: 30s
  volumes: [data:/srv/realscene]
  environment:
    REALSCENE_DATABASE_URL: postgresql://realscene:${DATABASE_PASSWORD:?}@database/realscene
    REALSCENE_REDIS_URL: redis://queue:6379/0
    REALSCENE_PUBLIC_URL: ${PUBLIC_URL:?}
    REALSCENE_TRUST_PROXY: "true"
    REALSCENE_ACCEL_REDIRECT: /realscene-packages/
    REALSCENE_ACCESS_LOG: "true"
    REALSCENE_TOKEN_RATE: "60000"
    REALSCENE_ANONYMOUS_RATE: "20000"
  depends_on:
    database: { condition: service_healthy }
    queue: { condition: service_started }

services:
  nginx:
    image: nginx:stable
    restart: unless-stopped
    ports: ["80:80", "443:443"]
    volumes:
      - ./nginx.conf:/etc/nginx/conf.d/default.conf:ro
      - ./tls:/etc/realscene/tls:ro
      - data:/srv/realscene:ro

  # The web nodes share nginx's network, so nginx.conf finds them on loopback.
  web-1:
    <<: *node
    network_mode: service:nginx
    command: [serve, --no-jobs, --port, "8091"]
  web-2:
    <<: *node
    network_mode: service:nginx
    command: [serve, --no-jobs, --port, "8092"]

  worker:
    <<: *node
    command: [worker]
    deploy: { replicas: 2 }

  database:
    image: postgis/postgis:15-3.4
    restart: unless-stopped
    shm_size: 512m
    volumes: [database:/var/lib/postgresql/data]
    command: [postgres, -c, max_connections=300]
    environment:
      POSTGRES_USER: realscene
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD:?}
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, realscene]
      interval: 3s
      retries: 40

  queue:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --save, ""]

volumes:
  data:
  database:
