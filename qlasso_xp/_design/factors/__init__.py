"""Linear models of named factors."""
