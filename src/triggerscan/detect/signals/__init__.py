"""Measurements of a candidate, one kind a file."""
