"""The passes over the vocabulary. Each screen gives every token of the alphabet a score."""
