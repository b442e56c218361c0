"""The warning that stands beside a doubtful figure."""

import warnings
from collections.abc import Iterable


class RiskWarning(UserWarning):
    """A figure was computed, but there is a reason to doubt it."""


def warn_of(messages: Iterable[str]) -> None:
    """Raise each warning at the line that called our caller."""
    for message in messages:
        warnings.warn(message, RiskWarning, stacklevel=3)
