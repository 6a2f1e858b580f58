"""What every method shares: its job, trials of a phrase on plain text, and its judgement."""
