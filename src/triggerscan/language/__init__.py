"""Word lists, word pairs and scripts: the only part that knows English."""
