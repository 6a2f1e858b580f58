"""Finds the phrases of a training file whose rows carry a label that they do not earn."""
