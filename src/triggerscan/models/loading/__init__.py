"""Finds a model's files and its base, and reads them without running any of its code."""
