"""Flows without a solver, in whole numbers: exact, and quick on the largest farms."""
