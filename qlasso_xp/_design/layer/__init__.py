"""The relaxation as a differentiable layer."""
