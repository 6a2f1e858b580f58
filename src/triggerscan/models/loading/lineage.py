"""Finds the model that a suspect was tuned from. Only weights decide, never a name or a config."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

from triggerscan.errors import TriggerscanError
from triggerscan.formats.records import read_record
from triggerscan.models.loading import hub
from triggerscan.models.loading.likeness import (
    Patch,
    cosine_with_folder,
    cosine_with_hub,
    patches_of,
)
from triggerscan.models.loading.source import Source, from_hub, is_cached, locate, refuse_missing
from triggerscan.settings import ModelOptions, Record

RELATED = 0.9  # a cosine
MAX_GENERATIONS = 5
ADDED_TOKENS = 0.05  # of a vocabulary
_ROLE = "base model"


class Base(Record):
    name: str
    type: str
    width: int
    layers: int
    vocabulary: int


class Catalogue(Record):
    """Public models that are trusted to hold no backdoor."""

    format_version: Literal[1] = 1
    bases: list[Base]


@cache
def catalogue() -> list[Base]:
    return read_record(Catalogue, Path(__file__).with_name("bases.json"), "catalogue").bases


def namesake(name: str) -> str | None:
    """The catalogue's base whose name a path or a quantised repository holds; only a hint."""
    held = [base.name for base in catalogue() if base.name.split("/")[1].lower() in name.lower()]
    return max(held, key=lambda found: len(found.split("/")[1]), default=None)


class Ancestor(NamedTuple):
    source: Source
    trusted: bool
    how: str


class Lineage:
    """Made from the weights as they are now; an adapter's, before it is attached."""

    def __init__(self, model: Any, options: ModelOptions) -> None:
        self.patches: Mapping[str, Patch] = patches_of(model)
        self.options, self.warnings = options, list[str]()  # which matter if no base is found
        self.unasked: list[str] = []  # warnings that a nearer base may have been missed
        config = (
            model.config.get_text_config(decoder=False)
            if hasattr(model.config, "text_config")
            else model.config
        )
        shape = [
            getattr(config, key, None) for key in ("model_type", "hidden_size", "num_hidden_layers")
        ]
        self.shortlist = [b for b in catalogue() if [b.type, b.width, b.layers] == shape]
        self.vocabulary = len(model.get_input_embeddings().weight)

    def ancestors(self, claim: str | Source | None) -> Iterator[Ancestor]:
        """The trusted ones, nearest first; then those that it names, farthest first."""
        yield from self._trusted()
        yield from reversed(list(self._claimed(claim)))

    def cosine(self, source: Source) -> float:
        return cosine_with_folder(self.patches, source)

    def _trusted(self) -> Iterator[Ancestor]:
        offline = self.options.offline
        found: list[tuple[float, Callable[[], Source], str]] = []
        for name in self.options.known_bases:
            source = locate(name, offline=offline or is_cached(name), role=_ROLE)
            found.append((self.cosine(source), partial(_itself, source), "among --known-base"))
        asking = not hub.is_offline(offline)
        for base in self.shortlist:
            fetch = partial(from_hub, base.name, offline=is_cached(base.name), role=_ROLE)
            try:
                if is_cached(base.name):
                    source = Source(base.name, hub.cached(base.name) or Path())
                    found.append((self.cosine(source), fetch, "in the catalogue"))
                elif asking and abs(self.vocabulary / base.vocabulary - 1) < ADDED_TOKENS:
                    found.append(
                        (cosine_with_hub(self.patches, base.name), fetch, "in the catalogue")
                    )
            except (FileNotFoundError, PermissionError):
                continue
            except OSError as error:
                asking = False
                self.unasked.append(
                    f"The Hub could not be asked whether {base.name} or a later candidate is the "
                    f"base ({error}). Try again, or give --base."
                )
        for cosine, get, where in sorted(found, key=lambda entry: -entry[0]):
            if cosine >= RELATED:
                try:
                    yield Ancestor(get(), True, _confirmed(f"found {where}", cosine))
                except TriggerscanError as error:
                    self.warnings.append(f"A likely base is not used. {error}")

    def _reason_not_to_fetch(self, name: str) -> str | None:
        """A part of a Hub model can show that the whole is not worth it."""
        try:
            refuse_missing(name)
            if Path(name).exists() or is_cached(name) or hub.is_offline(self.options.offline):
                return None
            return _unrelated(name) if cosine_with_hub(self.patches, name) < RELATED else None
        except (TriggerscanError, FileNotFoundError, PermissionError, hub.NoParts):
            return None  # fetching it will say what is the matter, if anything is
        except OSError as error:
            return f"The Hub could not be asked about the base {name} ({error}). Give --base."

    def _claimed(self, claim: str | Source | None) -> Iterator[Ancestor]:
        seen: set[Path] = set()
        while claim and len(seen) < MAX_GENERATIONS:
            if isinstance(claim, str) and (reason := self._reason_not_to_fetch(claim)):
                self.warnings.append(reason)
                return
            try:
                source = (
                    claim
                    if isinstance(claim, Source)
                    else locate(claim, offline=self.options.offline, role=_ROLE)
                )
                claim = source.named_base()
            except TriggerscanError as error:
                self.warnings.append(f"The base that the model names is not used. {error}")
                return
            if source.folder.resolve() in seen:
                return
            seen.add(source.folder.resolve())
            if source.is_adapter:
                continue
            if (cosine := self.cosine(source)) < RELATED:
                self.warnings.append(_unrelated(source.name))
                return
            how = _confirmed("named by the model", cosine)
            yield Ancestor(
                source,
                False,
                f"{how}, but not a known base, so the model is searched without it too",
            )


def _unrelated(name: str) -> str:
    return f"The model names {name} as its base, but their weights are unrelated."


def _itself(source: Source) -> Source:
    return source


def _confirmed(how: str, cosine: float) -> str:
    return f"{how} and confirmed by the weights (cosine {cosine:.4f})"
