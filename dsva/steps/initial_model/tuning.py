"""The tunable constants of the initial model."""

TREND_ERROR = 0.3
"""The start follows the chosen trend to this fraction of its deviation, which its times have in
common."""
