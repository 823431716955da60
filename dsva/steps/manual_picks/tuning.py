"""The tunable constants of the manual picks."""

USUAL_RADIUS = 0.25
"""The default distance over which a pick's effect fades, in largest offsets."""
REACH = 3.0
"""The same for neighbours that chose the same wrong events, unless the user gives a radius."""
LEAST_RADIUS = 1.5
"""The least such distance, in diagonals of a cell between lateral nodes."""
MOST_FUNCTIONS = 5000
"""A file with more functions than this is a whole field, and is refused."""
MISSED_PICK = 0.01
"""The user is warned if the result misses a pick by this fraction more than its weight allows."""
