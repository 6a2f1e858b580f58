"""What honest phrases look like in the suspect."""
