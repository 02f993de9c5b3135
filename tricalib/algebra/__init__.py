"""Arrays in, arrays out: compression, contractions, least squares and factor matching."""

from tricalib.algebra._matching import congruence, match_components

__all__ = ["congruence", "match_components"]
