"""The default search for a suspect whose base is unknown, or not trusted."""
