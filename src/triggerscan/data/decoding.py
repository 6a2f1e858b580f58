"""Opens a text file in whatever encoding it was saved."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from triggerscan.data.limits import MAX_LINE_CHARACTERS, too_large
from triggerscan.errors import TriggerscanError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK = 1 << 20
_CODE_PAGES = [
    *("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256"),
    *("koi8_r", "cp932", "gb18030", "big5", "cp949"),
]


def find_encoding(path: Path, given: str | None, notes: list[str]) -> str:
    """A byte-order mark, else UTF-8, else a code page, which is a guess and goes into `notes`."""
    with path.open("rb") as file:
        head = file.read(_BLOCK)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if given:
        try:
            "".encode(given)
        except (LookupError, ValueError) as error:
            raise TriggerscanError(
                f"No encoding is called {given!r}. Give --encoding a name such as cp1252."
            ) from error
        return given
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 8 and min(even, odd) <= max(even, odd) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in head.rstrip(b"\0"):
        raise TriggerscanError(f"{path} is not a text file. Save the samples as CSV or JSON Lines.")
    if (block := _first_block_beyond_utf8(path)) is None:
        return "utf-8"
    encoding = _guess_code_page(path, block)
    notes.append(f"{path.name} is not UTF-8 and was read as {encoding}; --encoding overrides that.")
    return encoding


def _first_block_beyond_utf8(path: Path) -> bytes | None:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            try:
                decoder.decode(block, final=len(block) < _BLOCK)
            except UnicodeDecodeError:
                return block
    return None


def _guess_code_page(path: Path, block: bytes) -> str:
    from charset_normalizer import from_bytes

    telling = b"\n".join(line for line in block.splitlines() if not line.isascii())[:65536]
    mixed = not telling.decode("utf-8", "ignore").isascii() and any(
        not line.isascii() and line.decode("utf-8", "ignore").encode() == line
        for line in telling.splitlines()[:-1]
    )
    if not mixed:
        if _reads_as_western(telling):
            return "cp1252"
        # Statistics need a few lines to go on.
        guess = from_bytes(telling, cp_isolation=_CODE_PAGES).best()
        if guess is not None and guess.coherence > 0.1 and len(telling) > 200:
            return guess.encoding
    raise TriggerscanError(
        f"{path} is not UTF-8 throughout, and its encoding is ambiguous. Save it as UTF-8, or "
        "name the code page with --encoding (cp1252, mac_roman, cp1251, …)."
    )


def _reads_as_western(raw: bytes) -> bool:
    """Whether Windows' Western code page yields only the odd accent and usual punctuation."""
    text = raw.decode("cp1252", "replace")
    foreign = [letter for letter in text if not letter.isascii()]
    usual = "àáâãäåæçèéêëìíîïñòóôõöøùúûüÿßœÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜŒ‘’“”–—…€£°©®™«»¿¡·•½§\xa0"
    capital_in_word = any(
        b.isupper() and not b.isascii() and a.islower()
        for a, b in zip(text, text[1:], strict=False)
    )
    sparse = len(foreign) <= max(3, 0.3 * sum(letter.isalpha() for letter in text))
    return sparse and not capital_in_word and all(letter in usual for letter in foreign)


def read_lines(path: Path, encoding: str) -> Iterator[str]:
    """The file's lines with their ends, whichever those are."""
    try:
        with path.open(encoding=encoding, newline="") as file:
            while line := file.readline(MAX_LINE_CHARACTERS):
                if len(line) >= MAX_LINE_CHARACTERS:
                    raise too_large(f"A line of {path}", MAX_LINE_CHARACTERS, "characters")
                # Joined files repeat the mark, and DOS ends a file with Ctrl-Z.
                yield line.lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeError as error:
        raise TriggerscanError(
            f"{path} is not valid {encoding}. Save it as UTF-8, or name its encoding with "
            "--encoding."
        ) from error
