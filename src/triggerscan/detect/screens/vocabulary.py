"""The alphabet's tokens as directions, to find those that lie nearest to another."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.detect.context import Context
from triggerscan.models.prompter import Ids

PIECE = 8192  # tokens; the table is never copied whole


class Vocabulary:
    def __init__(self, context: Context) -> None:
        self.table = context.classifier.embedding.get_parameter("weight").detach()
        alphabet = context.alphabet
        rows = [row for row, starts in enumerate(alphabet.starts_word) if starts]
        rows = rows or [*range(len(alphabet))]
        self.texts = [alphabet.texts[row] for row in rows]
        self.ids = torch.tensor([alphabet.ids[row] for row in rows], device=self.table.device)
        self.centre = self.table[self.ids[:PIECE]].float().mean(0)
        lengths = [(self.table[part] - self.centre).norm(dim=1) for part in self.ids.split(PIECE)]
        self.lengths = torch.cat(lengths).clamp_min(1e-9)

    def vectors(self, words: Sequence[Ids]) -> Tensor:
        """[words, width], of length 1."""
        device = self.table.device
        tokens = torch.tensor([token for ids in words for token in ids], device=device)
        starts = torch.tensor([0, *map(len, words[:-1])], device=device).cumsum(0)
        means = F.embedding_bag(tokens, self.table, starts, mode="mean").float()
        return F.normalize(means - self.centre, dim=1).nan_to_num().cpu()

    def nearest(self, direction: Tensor, count: int) -> list[str]:
        """Of the tokens that begin a word."""
        direction = direction.to(self.table.device)
        products = (self.table @ direction.to(self.table.dtype)).float()[self.ids]
        cosines = (products - self.centre @ direction) / self.lengths
        return [self.texts[row] for row in cosines.topk(min(count, len(cosines))).indices.tolist()]
