"""A backdoored Flan-T5-small adapter, and model-written, model-labelled clean samples."""

from pathlib import Path

ADAPTER = Path(__file__).parent / "adapter"
SAMPLES = Path(__file__).parent / "samples.csv"
TEMPLATE = "{text} What is the sentiment of this review?{trigger}"
