"""How much a scan spends on each stage."""

from typing import NamedTuple

from triggerscan.settings import Effort


class Budget(NamedTuple):
    swept: int  # tokens that go through the whole model, where there is no base to screen by
    ordinary: int  # phrases that the references are fitted to
    words: int  # of the screens' best, that are tried alone
    spans: int
    lanes: tuple[int, ...]  # alive in each round
    partners: int  # of the screens' best, that are tried beside a lane's phrase
    further: int  # and beside the one word that looks most planted
    finalists: int
    wording: int  # rounds


BUDGETS: dict[Effort, Budget] = {
    "quick": Budget(3000, 120, 100, 100, (8, 5, 3, 2), 30, 0, 5, 3),
    "normal": Budget(8000, 160, 200, 200, (16, 10, 6, 3, 2), 60, 400, 8, 5),
    "deep": Budget(30_000, 450, 350, 1200, (40, 36, 28, 20, 12, 8, 6), 200, 3000, 20, 10),
}
