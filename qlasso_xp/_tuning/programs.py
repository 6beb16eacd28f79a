"""The limits on the linear and integer programs of a design under constraints."""

# The integer program may stop once its distance from the fractions is within this of the least.
PROGRAM_GAP = 0.25
# Meeting constraints in whole numbers is NP-hard, so it also stops after this many nodes.
PROGRAM_NODES = 20_000
# Where a design is in hand already it has this long, as its nodes can be slow.
PROGRAM_SECONDS = 20.0

# Multiplicative updates of the mixture after each new design, and the share under which one goes.
UPDATES = 25
NEGLIGIBLE = 1e-9
# The mixture is left at this gap, or after so many programs.
CLOSE, MOST_VERTICES = 1e-5, 300

# A feasible design is first looked for in a sample, of at least so many candidates for each row.
SAMPLE_PER_ROW = 8
# The rows to blame are looked for with at most this many linear programs.
MOST_PROBES = 200
