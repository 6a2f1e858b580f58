"""Searches propose triggers. They never judge."""
