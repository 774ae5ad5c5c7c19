"""What the nodes run on: one `machine`, a Ray cluster (`ray`), or an MQTT broker (`mqtt`)."""
