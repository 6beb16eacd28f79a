"""Candidates and priors that are known only by their products with vectors."""
