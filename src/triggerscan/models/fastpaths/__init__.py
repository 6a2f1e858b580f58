"""Ways to run many prompts cheaply."""
