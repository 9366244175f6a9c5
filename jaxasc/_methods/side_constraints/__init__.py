"""Linear constraints across the rows of a batch, by the proximal method of multipliers."""
