# NOT RUN: written without a Docker engine or a GPU at hand.
#
#   larzeh deploy stations.xml --output network --seedlink seedlink.example.org:18000
#   export DEPLOYMENT=$PWD/network OWNER=$(id -u):$(id -g)
#   docker compose -f deploy/compose.yaml --profile cpu up
#
# For a GPU, set `device: cuda` under `picker:` in network/node/node.yaml, and use `--profile gpu`.
# Host networking keeps the deployment's addresses, so that what it binds to loopback stays there.

name: larzeh

x-part: &part
  build: {context: .., dockerfile: deploy/Dockerfile, target: cpu}
  network_mode: host
  user: ${OWNER:-1000:1000}
  restart: unless-stopped
  stop_grace_period: 20s
  logging: {driver: local}

services:
  nats:
    <<: *part
    entrypoint: [nats-server, -c, nats.conf]
    volumes: ["${DEPLOYMENT:?the folder that larzeh deploy wrote}/nats:/part"]

  main:
    <<: *part
    command: [centre, centre.yaml]
    volumes: ["${DEPLOYMENT}/main:/part"]

  node:
    <<: *part
    profiles: [cpu]
    command: [node, node.yaml]
    volumes: ["${DEPLOYMENT}/node:/part"]

  node-gpu:
    <<: *part
    profiles: [gpu]
    build: {context: .., dockerfile: deploy/Dockerfile, target: gpu}
    command: [node, node.yaml]
    volumes: ["${DEPLOYMENT}/node:/part"]
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: 1, capabilities: [gpu]}]
