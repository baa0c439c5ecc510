"""A policy for one farm at its own rates."""
