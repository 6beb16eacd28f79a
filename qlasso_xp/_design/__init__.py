"""From a statistician's question to a list of runs: read, model, relax, search and report."""
