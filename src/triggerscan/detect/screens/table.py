"""Runs the screens that the model's references allow. A new one is a file and a line here."""

from typing import NamedTuple

from torch import Tensor

from triggerscan.detect.context import Context
from triggerscan.detect.screens.imprint import imprint
from triggerscan.detect.screens.ranking import Ranking
from triggerscan.detect.screens.sweep import sweep
from triggerscan.detect.search.effort import BUDGETS


class Screened(NamedTuple):
    ranking: Ranking
    views: dict[str, Tensor]  # see `Imprint`


def screen(context: Context) -> Screened:
    update, effort = context.task.suspect.update, context.settings.effort
    scores, views = imprint(context, update) if update else ({}, {})
    if update and update.embedding_shift is not None:
        scores["embedding shift"] = update.embedding_shift[context.alphabet.ids]
    if not views or effort == "deep":
        scores["surprise"] = sweep(context, BUDGETS[effort].swept)
    return Screened(Ranking(context, scores), views)
