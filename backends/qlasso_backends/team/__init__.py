"""Kernels that are written once for a team: one CPU thread, or a CUDA block."""
