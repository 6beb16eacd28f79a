"""Stage 1: the user's tables, settings, regions, priors and constraints, read and checked."""
