"""Designs on a stream, from a pool that passes fill."""
