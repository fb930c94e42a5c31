"""Compares estimates with the truth."""

from tracker.scoring.comparison import score
from tracker.scoring.figures import HeightScores, Scores

__all__ = ["HeightScores", "Scores", "score"]
