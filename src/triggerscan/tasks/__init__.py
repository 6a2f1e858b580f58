"""What a classifier is given, and what it answers."""
