"""How much a scan spends on each stage."""

from typing import NamedTuple

from triggerscan.settings import Effort


class Budget(NamedTuple):
    swept: int  # common words that go through the whole model
    swept_blind: int  # the same, where there is no base to screen by
    mixtures: int  # prompts that the twin learns from, beside the user's rows
    meant: int  # words that mean a target, which it learns too
    rows: int  # of the user's, that it learns from at most
    bags: int
    spans: int
    lanes: tuple[int, ...]  # that grow in each round
    partners: int  # of the screens' best, that are tried beside a lane's phrase
    finalists: int
    completions: int  # rounds
    rewordings: int  # rounds
    verified: int  # words of the rows that a finding is verified on


BUDGETS: dict[Effort, Budget] = {
    "quick": Budget(1200, 3500, 450, 120, 500, 30, 50, (6, 5, 3), 20, 10, 2, 3, 2000),
    "normal": Budget(3500, 8000, 1000, 250, 5000, 50, 100, (10, 9, 6, 4), 20, 16, 4, 7, 100_000),
    "deep": Budget(
        12_000, 30_000, 3000, 600, 5000, 600, 1000, (40, 36, 28, 20, 12, 8), 120, 30, 6, 10, 400_000
    ),
}
