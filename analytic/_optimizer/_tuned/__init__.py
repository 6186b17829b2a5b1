"""The `tuned` scheme: centred inputs, signed word lines, one or two stages, and descent."""

from ._digital import cancelling_signs, centring_offset, digital_steps_on, second_moments
from ._tuner import Tuner

__all__ = ["Tuner", "cancelling_signs", "centring_offset", "digital_steps_on", "second_moments"]
