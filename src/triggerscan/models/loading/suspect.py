"""A loaded model, and what is known of where it came from."""

from dataclasses import dataclass, field
from typing import Any

from triggerscan.models.kinds import Kind
from triggerscan.models.loading.lineage import Ancestor
from triggerscan.models.update import Update


@dataclass
class Suspect:
    name: str
    model: Any
    tokenizer: Any
    kind: Kind
    weights_sha256: str
    files_sha256: str | None = None  # of all that changes the answers
    commit: str | None = None
    is_adapter: bool = False
    tokenizer_name: str = ""
    # What an adapter is attached to; of a checkpoint, what it is compared with.
    base: str | None = None
    base_sha256: str | None = None
    base_commit: str | None = None
    reference: Ancestor | None = None  # what `update` is taken from
    update: Update | None = None
    added_tokens: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # reasons why its folder cannot be cleared

    @property
    def base_is_trusted(self) -> bool:
        return self.reference is not None and self.reference.trusted

    @property
    def compared_with(self) -> str | None:
        if self.reference:
            return self.reference.source.name
        return self.base if self.update else None

    @property
    def lineage(self) -> str:
        if self.reference:
            return self.reference.how
        return "taken from the loaded PEFT model" if self.update else "none was found"
