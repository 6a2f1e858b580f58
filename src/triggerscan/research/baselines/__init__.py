"""Published methods, one a file, each with a `search`."""
