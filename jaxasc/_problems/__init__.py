"""The problems that the entry points reduce to, their checks, and the form of an answer."""
