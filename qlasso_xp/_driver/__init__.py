"""The driver, which alone owns stopping, screening, compaction, progress and status.

A solve alternates between a pass over all of A, which certifies and screens, and solver steps on a
pool of its columns. `steps` holds those pieces as pure functions. `eager` strings them together
with sizes chosen as it goes, and `traced` with fixed sizes inside compiled loops.
"""
