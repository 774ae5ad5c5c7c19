"""The files from which a user starts a scenario of their own."""
