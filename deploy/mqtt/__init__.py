"""The client of an MQTT broker. The other files here run a broker in containers."""
