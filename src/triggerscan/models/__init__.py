"""Loads a suspect model safely and puts it behind the `Classifier` interface."""
