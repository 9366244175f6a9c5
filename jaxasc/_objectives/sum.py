"""Pickles of format 1 look for `Sum` here."""

from jaxasc._objectives.base import Sum

__all__ = ["Sum"]
