"""Verifies proposals from plain text on the unmodified model, then decides."""
