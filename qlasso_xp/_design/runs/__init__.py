"""Few runs of a large model, chosen from covariances alone: the runs' side of the posterior."""
