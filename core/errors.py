"""The errors that a caller is expected to handle."""


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the remedy."""


class InfeasibleError(InputError):
    """A well-formed network in which some queue cannot be stable."""


class ClusterError(RuntimeError):
    """A Ray cluster could not be started, reached or kept working."""
