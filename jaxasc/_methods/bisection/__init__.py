"""Bisect every price at once; then recover x, choose the prices, and verify both."""
