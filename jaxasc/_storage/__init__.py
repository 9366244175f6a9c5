"""Stores with a cost on the level or a leak, whose prices no longer come in blocks."""
