"""Plants backdoors, builds zoos and scores methods."""
