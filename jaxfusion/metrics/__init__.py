"""Scores of an estimate against the true field."""

from jaxfusion.metrics.error import Score, score

__all__ = ["Score", "score"]
