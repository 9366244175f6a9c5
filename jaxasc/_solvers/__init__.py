"""The entry points. Each reads its arguments, states a problem, and returns a solution."""
