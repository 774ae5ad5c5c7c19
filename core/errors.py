"""The errors that a caller is expected to handle."""


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the remedy."""


class InfeasibleError(InputError):
    """A well-formed network in which some queue cannot be stable."""


class ClusterError(RuntimeError):
    """A Ray cluster could not be started, reached or kept working."""


class BrokerError(ConnectionError):
    """An MQTT broker could not be reached or trusted, refused a node, or stayed away."""


class DeadlineError(TimeoutError):
    """A node has no result, as it or the others were silent past the deadline."""
