"""What the nodes run on: a Ray cluster (`ray`), or an MQTT broker (`mqtt`)."""
