"""The default search: screen the vocabulary, then race phrases made of the words that stand out."""

from triggerscan.search.fast.run import search

__all__ = ["search"]
