"""A model and samples, checked against each other, and the targets that an attacker can have."""
