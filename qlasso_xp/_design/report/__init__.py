"""Stage 5: a design's true value, and what the user gets."""
