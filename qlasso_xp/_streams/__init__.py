"""Candidates that are read block by block, in passes of which only small results are kept."""
