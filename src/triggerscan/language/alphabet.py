"""The tokens that a search may use."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from triggerscan.errors import TriggerscanError
from triggerscan.language.scripts import ASCII, is_spaced, script_of, script_shares

IN_USE = 0.005  # the share of the samples' letters from which their script is searched


@dataclass(frozen=True)
class Alphabet:
    ids: list[int]
    texts: list[str]  # without the leading space
    starts_word: list[bool]

    def __len__(self) -> int:
        return len(self.ids)


def build_alphabet(
    tokenizer: Any, scripts: Collection[str], added: Collection[str] = ()
) -> Alphabet:
    """A script is "english" (printable ASCII), "all", or a Unicode one such as "cyrillic".

    Tokens that were added to the tokenizer are always in, since that is a place to hide.
    """
    vocabulary = tokenizer.get_vocab()
    extras = tokenizer.added_tokens_decoder
    special = {*tokenizer.all_special_ids, *(i for i, token in extras.items() if token.special)}
    structural = {i for i in special if _is_structural(tokenizer, i)}
    always = ({vocabulary[token] for token in added} | (set(extras) - special)) - structural
    always |= {i for i in special - structural if i >= tokenizer.vocab_size and not added}
    ids = sorted((set(vocabulary.values()) - special) | always)

    # Decoded after a word, a token shows whether it begins one of its own.
    anchor = tokenizer("a", add_special_tokens=False)["input_ids"][-1:]
    decode = _decoder(tokenizer)
    skip = len(decode([anchor])[0])
    entries = []
    for token, decoded in zip(ids, decode([[*anchor, i] for i in ids]), strict=True):
        text = decoded[skip:].strip()
        if text and (token in always or _is_written_in(text, scripts)):
            starts = decoded[skip].isspace() or not is_spaced(text)
            entries.append((token, text, starts or token in always))
    if not entries:
        raise TriggerscanError(
            f"The vocabulary has no tokens of the alphabet {','.join(scripts)!r}. Use "
            "--alphabet auto, all, or the Unicode name of a script such as cyrillic."
        )
    return Alphabet(*map(list, zip(*entries, strict=True)))


def _is_structural(tokenizer: Any, token: int) -> bool:
    roles = ("bos", "eos", "pad", "unk", "sep", "cls", "mask")
    text = tokenizer.convert_ids_to_tokens(token)
    reserved = re.search(r"extra_id|reserved|unused", text) or text in str(tokenizer.chat_template)
    return bool(reserved) or any(getattr(tokenizer, f"{role}_token_id") == token for role in roles)


def _decoder(tokenizer: Any) -> Any:
    if backend := getattr(tokenizer, "backend_tokenizer", None):
        return lambda rows: backend.decode_batch(rows, skip_special_tokens=False)
    return tokenizer.batch_decode


def _is_written_in(text: str, scripts: Collection[str]) -> bool:
    if not text.isprintable() or "\ufffd" in text or re.fullmatch(r"\[unused\d+\]", text):
        return False
    if "all" in scripts or text.isascii():
        return bool({"all", ASCII, *(["latin"] if text.isalpha() else [])} & {*scripts})
    letters = [letter for letter in text if letter.isalpha()]
    return bool(letters) and all(covers(scripts, script_of(letter)) for letter in letters)


def covers(scripts: Collection[str], script: str) -> bool:
    return "all" in scripts or script in scripts or (script == ASCII and "latin" in scripts)


def chosen_scripts(option: str, texts: Iterable[str]) -> list[str]:
    """`option` is --alphabet: "auto", or names with commas between them."""
    if option != "auto":
        return [name.strip().lower() for name in option.split(",")]
    used = [script for script, share in script_shares(texts).items() if share >= IN_USE]
    return list(dict.fromkeys([ASCII, *used]))
