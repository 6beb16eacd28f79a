"""Nonlinear models, at one guess or over draws from a prior."""
