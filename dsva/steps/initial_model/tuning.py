"""The tunable constants of the initial model."""

TREND_ERROR = 0.3
"""The start follows the chosen trend to this fraction of its deviation, which its times have in
common."""
TREND_ERROR_SQUARED = 3.0
"""This multiple of the squared deviation is added. Where the deviation is large, rivals alternate
from one time to the next, and the trend is followed less."""
