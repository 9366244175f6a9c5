"""A primal-dual interior point method, for stores with a curved or kinked cost on the level."""
