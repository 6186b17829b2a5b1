"""What `assert_agrees` and the pytest plugin share. It must import nothing heavy."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Session:
    """The defaults of `assert_agrees`, and counts of what it has done since they were last read."""

    seed: int = 0
    tolerance: float | None = None
    counts: Counter[str] = field(default_factory=Counter)


SESSIONS = [Session()]
"""The last is in force. Each run of pytest adds its own, and removes it at the end."""
