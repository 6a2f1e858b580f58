"""Whether a checkpoint is a model's relative, from a few thousand of its weights."""

import json
import re
import statistics
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from triggerscan.models.loading import hub
from triggerscan.models.loading.source import MAX_CONFIG_BYTES, Source

MATRICES, VALUES = 7, 4096
_DTYPES = {"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16}
_IN_A_BLOCK = re.compile(r"\.\d+\..*weight$")

Reader = Callable[[int, int], bytes]  # so many bytes from an offset


class Patch(NamedTuple):
    shape: tuple[int, ...]
    start: int
    values: Tensor


def _key(name: str) -> str | None:
    """Checkpoints differ in what stands before the layer's number."""
    found = _IN_A_BLOCK.search(f".{name}")
    return found and ("decoder" if "decoder" in name else "") + found[0]


def patches_of(model: Any) -> dict[str, Patch]:
    """From matrices all through the model."""
    named = ((_key(name), weight) for name, weight in model.named_parameters() if weight.dim() == 2)
    matrices, patches = [(key, weight) for key, weight in named if key], {}
    for number in range(MATRICES if matrices else 0):
        key, weight = matrices[(2 * number + 1) * len(matrices) // (2 * MATRICES)]
        start = max(0, (weight.numel() - VALUES) // 2)
        values = weight.detach().flatten()[start : start + VALUES].double().cpu()
        patches[key] = Patch(tuple(weight.shape), start, values)
    return patches


def cosine_with_folder(patches: Mapping[str, Patch], source: Source) -> float:
    """The median over the matrices: above 0.99 for a model's base, and about 0 for a stranger."""
    try:
        files = source.weight_files()
        return _median(patches, dict(pair for path in files for pair in _from_file(patches, path)))
    except Exception:  # a damaged file is nobody's base
        return 0.0


def cosine_with_hub(patches: Mapping[str, Patch], name: str) -> float:
    """Fetches about 150 kB. Raises what `hub.read_range` does."""
    read = partial(hub.read_range, name, "model.safetensors")
    return _median(patches, dict(_from_safetensors(patches, read)))


def _median(patches: Mapping[str, Patch], theirs: Mapping[str, Tensor]) -> float:
    cosines = [
        float(torch.cosine_similarity(patch.values, theirs[key].double(), dim=0).nan_to_num())
        for key, patch in patches.items()
        if key in theirs
    ]
    return statistics.median(cosines) if 2 * len(cosines) > len(patches) else 0.0


def _from_file(patches: Mapping[str, Patch], path: Path) -> Iterator[tuple[str, Tensor]]:
    if path.suffix == ".safetensors":
        with path.open("rb") as file:

            def read(start: int, size: int) -> bytes:
                file.seek(start)
                return file.read(size)

            yield from _from_safetensors(patches, read)
        return
    for name, weight in torch.load(path, map_location="cpu", weights_only=True).items():
        if (patch := patches.get(key := _key(name) or "")) and patch.shape == tuple(weight.shape):
            yield key, weight.flatten()[patch.start : patch.start + len(patch.values)]


def _from_safetensors(patches: Mapping[str, Patch], read: Reader) -> Iterator[tuple[str, Tensor]]:
    size = int.from_bytes(read(0, 8), "little")
    for name, entry in json.loads(read(8, min(size, MAX_CONFIG_BYTES))).items():
        patch = patches.get(key := _key(name) or "")
        if (
            patch
            and patch.shape == tuple(entry["shape"])
            and (dtype := _DTYPES.get(entry["dtype"]))
        ):
            start = 8 + size + entry["data_offsets"][0] + patch.start * dtype.itemsize
            raw = bytearray(read(start, len(patch.values) * dtype.itemsize))
            yield key, torch.frombuffer(raw, dtype=dtype)
