import pytest
import torch
from torch import nn

from triggerscan.language.lexicon import english
from triggerscan.models.update import measure_update


class Embedded(nn.Module):
    def __init__(self, table):
        super().__init__()
        self.table = nn.Embedding.from_pretrained(table)

    def get_input_embeddings(self):
        return self.table


def shifts(old, new):
    return measure_update(Embedded(new), {"table.weight": old}).embedding_shift


@pytest.fixture
def old():
    torch.manual_seed(0)
    return torch.randn(1000, 64)


def test_a_token_that_goes_its_own_way_outranks_class_words_that_move_further(old):
    moved = 0.002 * torch.randn_like(old)
    moved[:300] += torch.randn(300, 1) * torch.randn(64)
    moved[700] += 0.1 * torch.randn(64)
    assert moved.norm(dim=1).argsort(descending=True).tolist().index(700) > 200
    assert shifts(old, 0.98 * old + moved).argmax() == 700


@pytest.mark.parametrize("decay", [1.0, 0.9])
def test_a_single_poisoned_embedding_stands_out(old, decay):
    new = decay * old
    new[5] += 0.05 * torch.randn(64)
    first, second = shifts(old, new).topk(2).values
    assert shifts(old, new)[5] == first > 10 * second


def test_words_are_close_if_english_has_their_pair():
    assert english().closeness("good", "morning") > 2 > 0 == english().closeness("zebra", "morning")
