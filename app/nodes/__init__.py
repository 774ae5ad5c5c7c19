"""The AS and each MA as programs of their own, which talk through an MQTT broker."""
