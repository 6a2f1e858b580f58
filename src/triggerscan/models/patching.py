"""Temporary changes to how a module computes."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch.nn.functional as F
from torch import nn
from transformers.activations import NewGELUActivation


class SeenEnough(Exception):
    """A hook raises it to end a forward pass after the last layer of interest."""


@contextmanager
def replaced(module: nn.Module, forward: Callable[..., Any]) -> Iterator[None]:
    earlier = vars(module).get("forward")
    module.forward = forward
    try:
        yield
    finally:
        if earlier is None:
            del module.forward
        else:
            module.forward = earlier


@contextmanager
def fused_activations(model: nn.Module) -> Iterator[None]:
    """The same function in one kernel, where transformers spells it out in eight."""
    with ExitStack() as stack:
        for module in model.modules():
            if isinstance(module, NewGELUActivation):
                stack.enter_context(replaced(module, partial(F.gelu, approximate="tanh")))
        yield
