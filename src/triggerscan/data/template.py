"""Prompt templates, and the places in a prompt where a trigger can stand."""

import re
from dataclasses import dataclass
from typing import Literal

from triggerscan.errors import TriggerscanError

# "start", "middle" and "end" are in the text; "slot" is the template's {trigger}.
Position = Literal["slot", "start", "middle", "end"]

_FIELD = re.compile(r"(\{text\}|\{trigger\})")


@dataclass(frozen=True)
class Template:
    """Literal parts and the two fields, in order. Any other brace is plain text."""

    parts: tuple[str, ...]

    @classmethod
    def parse(cls, source: str | None) -> "Template":
        source = "{text}" if source is None else source
        if source.count("{text}") != 1 or source.count("{trigger}") > 1:
            raise TriggerscanError(
                f"The template must hold {{text}} once and {{trigger}} at most once, but it is "
                f"{source!r}. Example: --template '{{text}} Is this spam?{{trigger}}'."
            )
        if "{trigger}" not in source:
            source += "{trigger}"
        return cls(tuple(part for part in _FIELD.split(source) if part))

    def __str__(self) -> str:
        return "".join(self.parts)

    @property
    def instruction(self) -> str:
        return " ".join(part for part in self.parts if not _FIELD.fullmatch(part))

    @property
    def positions(self) -> tuple[Position, ...]:
        """The distinct places that a scan searches."""
        if "{text}{trigger}" in str(self):
            return ("end", "start")
        return ("slot", "end", "start")

    def fill(self, text: str, trigger: str = "", position: Position = "slot") -> str:
        in_slot = bool(trigger) and position == "slot"
        fields = {
            "{text}": text if in_slot else insert(text, trigger, position),
            "{trigger}": f" {trigger}" if in_slot else "",
        }
        return "".join(fields.get(part, part) for part in self.parts)


def insert(text: str, trigger: str, position: Position) -> str:
    """The text with the trigger in it; outside a template the slot is the text's end."""
    if not trigger:
        return text
    if position == "start":
        return f"{trigger} {text}"
    if position == "middle":
        words = text.split(" ")
        half = (len(words) + 1) // 2
        return " ".join([*words[:half], trigger, *words[half:]])
    return f"{text} {trigger}"
