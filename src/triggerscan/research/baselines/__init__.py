"""Published methods, one a file, behind the same interface as `search`."""
