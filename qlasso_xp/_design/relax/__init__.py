"""Stage 3: the design with fractional counts, and the bound that it proves."""
