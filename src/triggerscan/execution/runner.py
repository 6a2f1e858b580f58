"""Where pieces of work run. A piece is a pure function of the classifier and its arguments."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

from torch import Tensor

from triggerscan.models.classifier import Classifier

Work = Callable[..., Tensor]
Pieces = Sequence[tuple[Any, ...]]


class Runner(Protocol):
    def map(self, work: Work, pieces: Pieces) -> Iterator[Tensor]:
        """`work(classifier, *piece)` for each piece, in order."""

    def remember(self, key: object, compute: Callable[[], Tensor]) -> Tensor:
        """`compute()`, in this process; a checkpoint keeps the result under the key."""


class LocalRunner:
    def __init__(self, classifier: Classifier) -> None:
        self.classifier = classifier

    def map(self, work: Work, pieces: Pieces) -> Iterator[Tensor]:
        return (work(self.classifier, *piece) for piece in pieces)

    def remember(self, key: object, compute: Callable[[], Tensor]) -> Tensor:
        return compute()
