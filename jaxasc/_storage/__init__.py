"""The entry points for stores and batteries."""
