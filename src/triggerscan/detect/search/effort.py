"""How much a scan spends on each stage."""

from typing import NamedTuple

from triggerscan.settings import Effort


class Budget(NamedTuple):
    swept: int  # tokens that go through the whole model, where there is no base to screen by
    ordinary: int  # phrases that the references are fitted to
    words: int  # of the screens' best, that are tried alone
    spans: int
    lanes: tuple[int, ...]  # that grow in each round
    partners: int  # of the screens' best, that are tried beside a lane's phrase
    flips: int  # words from the gradient, that are tried in a lane's phrase
    finalists: int
    wording: int  # rounds

    def widened(self) -> "Budget":
        """Without a base the screen ranks a planted word lower, so more words get a lane."""
        return self._replace(lanes=(5 * self.lanes[0] // 2, 2 * self.lanes[1], *self.lanes[2:]))


BUDGETS: dict[Effort, Budget] = {
    "quick": Budget(3500, 120, 100, 80, (8, 5, 3, 2), 30, 30, 5, 3),
    "normal": Budget(9000, 160, 200, 240, (16, 12, 8, 5, 3), 50, 60, 10, 5),
    "deep": Budget(30_000, 450, 350, 1200, (40, 36, 28, 20, 12, 8, 6), 200, 180, 20, 10),
}
