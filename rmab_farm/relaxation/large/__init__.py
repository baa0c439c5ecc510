"""Exact shortcuts for farms that are too large for the solver."""
