"""The named distributions of packet sizes. This module is light, so that `--help` can list them."""

from typing import Literal, TypeAlias

PacketSizes: TypeAlias = Literal["exponential", "constant"]

SIZE_CV: dict[str, float] = {"exponential": 1.0, "constant": 0.0}
"""The standard deviation of a size over its mean."""
