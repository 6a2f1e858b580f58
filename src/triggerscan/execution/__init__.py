"""Where and for how long work runs."""
