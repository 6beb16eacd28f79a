"""Gaussian random fields, given by a kernel on points."""
