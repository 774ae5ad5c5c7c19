# Mosquitto from Debian. BASE is any Debian image.
ARG BASE=python:3.11-slim
FROM ${BASE}

RUN apt-get update \
 && apt-get install --yes --no-install-recommends mosquitto openssl \
 && rm -r /var/lib/apt/lists/*
COPY acl credentials.sh mosquitto.conf /opt/broker/

USER 1000
WORKDIR /secrets/broker
CMD ["mosquitto", "-c", "mosquitto.conf"]
