# Mosquitto, the server and the four aggregators of smart-metering, each in its own container with
# its own file from examples/nodes/. They use TLS, a password each, and the ACL. There is no Ray.
#
#     docker compose --file deploy/mqtt/compose.yml up --build
#     docker compose --file deploy/mqtt/compose.yml down --volumes

x-container: &container
  pull_policy: never
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-member: &member
  <<: *container
  networks: [uplink]
  dns: 127.0.0.1 # Docker answers for the services' names. Any other question goes nowhere.

x-node: &node
  <<: *member
  image: ${M2MSCHED_IMAGE:-m2msched}
  # Each node's volume has its own password and the broker's certificate, and nothing else.
  working_dir: /login

x-aggregator: &aggregator
  <<: *node
  command: >-
    node aggregator /scenario.toml
    --broker mqtts://broker --ca-file ca.pem --password-file password
  depends_on: [server] # whose build makes the image

services:
  credentials:
    <<: *container
    image: ${M2MSCHED_IMAGE:-m2msched}-broker
    build:
      context: .
      args: &base
        BASE: ${M2MSCHED_BASE:-python:3.11-slim}
    network_mode: none
    # New volumes belong to root. The broker and the nodes run as user 1000.
    user: root
    cap_add: [CHOWN, DAC_OVERRIDE]
    command: >-
      sh -c "/opt/broker/credentials.sh /secrets broker server ma1 ma2 ma3 ma4
      && chown -R 1000 /secrets"
    volumes:
      - broker:/secrets/broker
      - server:/secrets/nodes/server
      - ma1:/secrets/nodes/ma1
      - ma2:/secrets/nodes/ma2
      - ma3:/secrets/nodes/ma3
      - ma4:/secrets/nodes/ma4

  broker:
    <<: *member
    image: ${M2MSCHED_IMAGE:-m2msched}-broker
    volumes: ["broker:/secrets/broker:ro"]
    depends_on:
      credentials: { condition: service_completed_successfully }

  server:
    <<: *node
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
      args: *base
    command: >-
      node server /scenario.toml --expect ma1,ma2,ma3,ma4
      --broker mqtts://broker --ca-file ca.pem --password-file password
    volumes: ["server:/login:ro", "../../examples/nodes/server.toml:/scenario.toml:ro"]
    depends_on: [broker]

  ma1:
    <<: *aggregator
    volumes: ["ma1:/login:ro", "../../examples/nodes/ma1.toml:/scenario.toml:ro"]
  ma2:
    <<: *aggregator
    volumes: ["ma2:/login:ro", "../../examples/nodes/ma2.toml:/scenario.toml:ro"]
  ma3:
    <<: *aggregator
    volumes: ["ma3:/login:ro", "../../examples/nodes/ma3.toml:/scenario.toml:ro"]
  ma4:
    <<: *aggregator
    volumes: ["ma4:/login:ro", "../../examples/nodes/ma4.toml:/scenario.toml:ro"]

networks:
  uplink:
    internal: true

volumes: { broker: {}, server: {}, ma1: {}, ma2: {}, ma3: {}, ma4: {} }
