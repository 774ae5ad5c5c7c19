# A head, its workers, and a job that runs a scenario on them and writes results/cluster/.
#
#     docker compose up --scale worker=3
#     M2MSCHED_RUN="city.toml --actors 6" docker compose run --rm job     # reads results/city.toml
#     docker compose down --volumes
#
# The head makes the cluster's token at its first start, in a volume that only these services see.

x-container: &container
  image: ${M2MSCHED_IMAGE:-m2msched}
  pull_policy: never
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-member: &member
  <<: *container
  networks: [cluster]
  dns: 127.0.0.1 # Docker answers for the services' names. Any other question goes nowhere.
  shm_size: 512m # twice Ray's object store

x-host: &host
  <<: *member
  # The head gives up a worker that was cut off. The worker then ends, and joins again as new.
  restart: on-failure
  environment:
    XDG_STATE_HOME: /tmp/state
  tmpfs: /tmp
  healthcheck:
    # This record is written once the head lists the host, and removed when any part of it dies.
    test: ls /tmp/state/m2msched/*/*.json
    interval: 2s
    start_period: 2m

services:
  head:
    <<: *host
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        BASE: ${M2MSCHED_BASE:-python:3.11-slim}
    command: cluster start --host head --cpus 0 --block
    volumes:
      - token:/home/m2msched/.ray

  worker:
    <<: *host
    command: cluster join head:6379 --block
    scale: 2
    volumes:
      - token:/home/m2msched/.ray:ro
    depends_on:
      head: { condition: service_healthy }

  # The job's user is not the host's, so it needs a folder in which both may write.
  folder:
    <<: *container
    user: root
    cap_add: [DAC_OVERRIDE]
    network_mode: none
    entrypoint: mkdir -p -m 777 /results/cluster
    volumes:
      - &results ${M2MSCHED_RESULTS:-./results}:/results
    depends_on: [head] # whose build makes the image

  job:
    <<: *member
    working_dir: /results
    command: run ${M2MSCHED_RUN:-smart-metering} --address head:6379 --out cluster
    volumes:
      - token:/home/m2msched/.ray:ro
      - *results
    depends_on:
      worker: { condition: service_healthy }
      folder: { condition: service_completed_successfully }

networks:
  cluster:
    internal: true

volumes:
  token:
