"""Stage 4: whole numbers of runs."""
