"""Exact designs for a batch of targets or of candidate sets, in lock step on one device."""
