"""Finding a plan: in one place with `solve`, or by the distributed protocol with `run`.

Start with `centralized` for the first and `distributed` for the second. The protocol's options are
declared in `options`.
"""
