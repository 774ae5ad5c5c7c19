"""The answers that MAs broadcast to each other in one turn."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from m2msched.core.arrays import Flags, Ints


class PeerAnswers:
    """They take effect with the AS's next frame, which says whose never came. So all MAs agree."""

    def __init__(self, speakers: Flags, listeners: int, like: NDArray[Any]) -> None:
        """On a reliable link, one of `listeners` stands for all the members of a node."""
        self.speakers = speakers
        self._heard = np.zeros((listeners, len(speakers)), bool)
        self._answers = np.zeros((len(speakers), like.shape[1]), like.dtype)
        self.taken = False

    def add(self, senders: Ints, rows: Ints, answers: NDArray[Any]) -> None:
        self._answers[senders] = answers
        self._heard[rows if len(self._heard) > 1 else 0, senders] = True

    def missing(self, rows: Ints, lost: Ints) -> Flags:
        """For each of these members, or for all as one, the MAs that it has yet to hear."""
        missing = self.speakers & ~self._heard[rows if len(self._heard) > 1 else [0]]
        missing[:, lost] = False
        return missing

    def take(self, lost: Ints) -> tuple[Ints, NDArray[Any]]:
        """The MAs that were heard, and their answers."""
        self.speakers[lost], self.taken = False, True
        senders = np.flatnonzero(self.speakers)
        return senders, self._answers[senders]
