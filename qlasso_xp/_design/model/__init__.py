"""Stage 2: the rows of a linear model, what they can estimate, and the solvers' coordinates."""
