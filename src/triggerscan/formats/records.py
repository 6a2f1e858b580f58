"""Opens and writes our versioned JSON files."""

import json
from pathlib import Path
from typing import ClassVar, Self

from triggerscan.data.files import write_text
from triggerscan.data.json_files import parse_json
from triggerscan.errors import TriggerscanError, first_line
from triggerscan.settings import Record, Stored, validated

MAX_BYTES = 50_000_000


class Document(Record):
    """A record that is a file of its own."""

    called: ClassVar[str] = "file"  # in a message

    def save(self, path: str | Path) -> None:
        """Write JSON, replacing an earlier file atomically."""
        write_text(Path(path), self._json() + "\n", self._quoted())

    @classmethod
    def load(cls, path: str | Path) -> Self:
        return read_record(cls, Path(path), cls.called)

    def _json(self) -> str:
        return self.model_dump_json(indent=2)

    def _quoted(self) -> list[Path]:
        """The file whose rows it holds. It is made no more readable than that."""
        return [Path(file)] if (file := getattr(self, "file", None)) else []


def read_record(kind: type[Stored], path: Path, what: str) -> Stored:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it is larger than {MAX_BYTES:,} bytes")
        raw = path.read_bytes()  # PowerShell's ">" writes UTF-16
        content = parse_json(raw.decode(json.detect_encoding(raw)), str(path))
    except (OSError, ValueError) as error:
        raise TriggerscanError(
            f"Cannot read the {what} {path}: {first_line(error)}. Check the path."
        ) from error
    return parse_record(kind, content, path, what)


def parse_record(kind: type[Stored], content: object, path: Path, what: str) -> Stored:
    version = content.get("format_version") if isinstance(content, dict) else None
    current = kind.model_fields["format_version"].default
    if not isinstance(version, int):
        raise TriggerscanError(f"{path} has no format_version. Give a triggerscan {what}.")
    if version > current:
        raise TriggerscanError(
            f"{path} has format version {version}, and this triggerscan reads up to {current}. "
            "Upgrade triggerscan."
        )
    return validated(kind, content, f"The {what} {path}")
