"""Everything that touches the Hugging Face Hub or its cache."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from triggerscan.errors import TriggerscanError, first_line

log = logging.getLogger("triggerscan")

_SMALL_FILES = [
    "*.json",
    "*.txt",
    "*.model",
    "*.spm",
    "*.codes",
    "*.tiktoken",
    "*.jinja",
    "README.md",
]
_SECONDS = 10


@contextmanager
def no_requests(wanted: bool = True) -> Iterator[None]:
    """The libraries make requests of their own, some of them on import."""
    from huggingface_hub import constants

    earlier = constants.HF_HUB_OFFLINE
    constants.HF_HUB_OFFLINE = earlier or wanted
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE = earlier


def is_offline(asked: bool) -> bool:
    from huggingface_hub import constants

    return asked or bool(constants.HF_HUB_OFFLINE)


def cache_folder() -> Path:
    from huggingface_hub import constants

    return Path(constants.HF_HUB_CACHE)


def cached(name: str, revision: str | None = None) -> Path | None:
    """The model's folder in the local cache, whichever program put it there."""
    from huggingface_hub import try_to_load_from_cache

    if revision and ".." in revision:
        return None
    for file in ("adapter_config.json", "config.json"):
        with suppress(ValueError, OSError):  # not a valid Hub name
            if isinstance(path := try_to_load_from_cache(name, file, revision=revision), str):
                return Path(path).parent
    return None


def fetch(name: str, revision: str | None, offline: bool, role: str) -> tuple[Path, list[str]]:
    """The model's folder in the cache, which is named by its commit; and any warning."""
    from huggingface_hub import HfApi, snapshot_download

    stored, shown = cached(name, revision), f"{name} at {revision}" if revision else name
    if is_offline(offline):
        log.info("Reading the %s %s from the cache", role, shown)
        if stored:
            return stored, []
        raise TriggerscanError(
            f"No such folder: {name}, and the {role} {shown} is not in the cache. Check the name, "
            "or run once without --offline."
        )
    log.info("Fetching the %s %s from the Hub", role, shown)
    try:
        if stored:  # a download would fall back on the cache without a word
            revision_now = HfApi().model_info(name, revision=revision, timeout=_SECONDS).sha
        for weights in ("*.safetensors", "*model*.bin"):
            patterns = [*_SMALL_FILES, weights]
            folder = Path(
                snapshot_download(
                    name, revision=revision, allow_patterns=patterns, ignore_patterns=["*/*"]
                )
            )
            if any(folder.glob(weights)):
                break
        if stored and folder.name != revision_now:
            raise OSError(f"its commit {revision_now} could not be fetched")
    except Exception as error:  # the Hub client raises its own, httpx's and the system's errors
        if stored:
            return stored, [
                f"The Hub did not answer for {name} ({first_line(error)}), so the cached copy at "
                f"commit {stored.name} was used. The Hub may hold a newer one."
            ]
        status = getattr(getattr(error, "response", None), "status_code", None)
        remedy = (
            "If it is gated or private, accept its terms and log in with `hf auth login`."
            if status in (401, 403) or type(error).__name__ == "GatedRepoError"
            else "--offline uses a cached copy."
        )
        raise TriggerscanError(
            f"No such folder: {name}, and the Hub did not supply it ({first_line(error)}). Check "
            f"the name of the {role} and the network. {remedy}"
        ) from error
    return folder, []


def read_range(name: str, file: str, start: int, size: int) -> bytes:
    """A part of a file on the Hub. `LookupError` if it cannot be had so; `OSError` if no answer."""
    from huggingface_hub import get_session, hf_hub_url
    from huggingface_hub.utils import build_hf_headers

    headers = {**build_hf_headers(), "Range": f"bytes={start}-{start + size - 1}"}
    try:
        request: dict[str, Any] = {
            "headers": headers,
            "follow_redirects": True,
            "timeout": _SECONDS,
        }
        with get_session().stream("GET", hf_hub_url(name, file), **request) as response:
            if response.status_code == 206:
                return bytes(response.read())
    except Exception as error:  # as above
        raise OSError(first_line(error)) from error
    raise LookupError(response.status_code)
