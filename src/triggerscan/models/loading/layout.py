"""Where each tensor lies in a file of weights, from reading as little of the file as can be."""

import json
import pickle
import struct
import zipfile
from collections import OrderedDict
from typing import IO, Any, NamedTuple

import torch

from triggerscan.models.loading.source import MAX_CONFIG_BYTES

_DTYPES = {"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16}
_STORAGES = {
    "FloatStorage": torch.float32,
    "HalfStorage": torch.float16,
    "BFloat16Storage": torch.bfloat16,
    "DoubleStorage": torch.float64,
    "LongStorage": torch.int64,
    "IntStorage": torch.int32,
    "ByteStorage": torch.uint8,
    "BoolStorage": torch.bool,
}


class Stored(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype
    offset: int  # in bytes
    member: zipfile.ZipInfo | None = None  # of an archive, from whose content `offset` counts

    def read(self, file: IO[bytes], start: int, count: int) -> torch.Tensor:
        """So many values of the flattened tensor."""
        offset = self.offset + start * self.dtype.itemsize
        if self.member:
            file.seek(self.member.header_offset + 26)
            offset += self.member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
        file.seek(offset)
        return torch.frombuffer(bytearray(file.read(count * self.dtype.itemsize)), dtype=self.dtype)


def layout_of(file: IO[bytes], name: str) -> dict[str, Stored]:
    return _of_safetensors(file) if name.endswith(".safetensors") else _of_pickle(file)


def _of_safetensors(file: IO[bytes]) -> dict[str, Stored]:
    size = int.from_bytes(file.read(8), "little")
    return {
        name: Stored(tuple(entry["shape"]), dtype, 8 + size + entry["data_offsets"][0])
        for name, entry in json.loads(file.read(min(size, MAX_CONFIG_BYTES))).items()
        if (dtype := _DTYPES.get(entry.get("dtype")))
    }


class _Outline(pickle._Unpickler):  # the one in Python, whose memo a file cannot blow up
    """Reads what `torch.save` says about each tensor. Nothing that the file names is imported."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.sizes: dict[str, int] = {}  # of each storage, in bytes

    def find_class(self, module: str, name: str) -> Any:
        if name == "OrderedDict":
            return OrderedDict
        if name in ("_rebuild_tensor_v2", "_rebuild_parameter"):
            return lambda *parts: parts[:4] if name == "_rebuild_tensor_v2" else parts[0]
        return _STORAGES[name]

    def persistent_load(self, pid: Any) -> tuple[torch.dtype, str]:
        _, dtype, key, _, count, *_ = pid
        self.sizes[key] = count * dtype.itemsize
        return dtype, key


def _of_pickle(file: IO[bytes]) -> dict[str, Stored]:
    is_archive, members, starts = file.read(2) == b"PK", {}, {}
    file.seek(0)
    if is_archive:
        with zipfile.ZipFile(file) as archive:
            members = {member.filename.rpartition("/")[2]: member for member in archive.infolist()}
            if members["data.pkl"].file_size > MAX_CONFIG_BYTES:
                raise ValueError("its list of tensors is too large")
            tensors = _Outline(archive.open(members["data.pkl"])).load()
    else:  # before PyTorch 1.6: five pickles, then each storage behind its length
        readers = [_Outline(file) for _ in range(5)]
        *_, tensors, keys = [reader.load() for reader in readers]
        place = file.tell()
        for key in keys:
            starts[key], place = place + 8, place + 8 + readers[3].sizes[key]
    return {
        name: Stored(
            tuple(shape), dtype, starts.get(key, 0) + start * dtype.itemsize, members.get(key)
        )
        for name, ((dtype, key), start, shape, strides) in tensors.items()
        if not strides or strides[-1] == 1
    }
