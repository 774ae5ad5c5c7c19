"""The schedulers, one a module, in plain Python. They use the interface that users' own do."""
