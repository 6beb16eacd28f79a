"""How the homotopy divides its work between a pool and the checks against all of A."""

# A stretch has so many breakpoints, and its pool so many columns besides the active ones.
STRETCH, POOL_SPARE = 32, 192
# Columns are ranked by their scores this share of a stretch ahead, if the last one's trend goes on.
LOOK_AHEAD = 0.5
# The 8-bit copy is multiplied by so many of a stretch's duals.
KNOTS = 8
