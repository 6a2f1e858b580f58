"""What a classifier is given and what it answers, as text: inputs, templates and label names."""
