"""Labelled text as people save it, and prompt templates. Nothing here imports PyTorch."""
