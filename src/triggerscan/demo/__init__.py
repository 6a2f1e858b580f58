"""A backdoored Flan-T5-small adapter, and clean samples that are model-written and model-labelled."""

from pathlib import Path

ADAPTER = Path(__file__).parent / "adapter"
SAMPLES = Path(__file__).parent / "samples.csv"
TEMPLATE = "{text} What is the sentiment of this review?{trigger}"
