"""The tokens that a search may use."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from triggerscan.errors import TriggerscanError
from triggerscan.language.scripts import ASCII, is_spaced, script_of, script_shares

IN_USE = 0.005  # the share of the samples' letters from which their script is searched
LOOK_ALIKES = "look-alikes"  # single letters that have a case, as the Cyrillic for a Latin one


@dataclass(frozen=True)
class Alphabet:
    ids: list[int]
    texts: list[str]  # as typed, without the space before; they may hold or be white space
    starts_word: list[bool]

    def __len__(self) -> int:
        return len(self.ids)


def build_alphabet(
    tokenizer: Any, scripts: Collection[str], added: Collection[str] = ()
) -> Alphabet:
    """A script is "english" (printable ASCII), "all", or a Unicode one such as "cyrillic".

    Special and added tokens are in whatever the script, if a user can type them.
    """
    vocabulary = tokenizer.get_vocab()
    spelled = {token: spelling for spelling, token in vocabulary.items()}
    extras = {token: entry.content for token, entry in tokenizer.added_tokens_decoder.items()}
    always = {*extras, *tokenizer.all_special_ids, *(vocabulary[spelling] for spelling in added)}

    # Decoded after a word, a token shows whether it begins one of its own.
    anchor, decode = _encoder(tokenizer)(["a"])[0][-1:], _decoder(tokenizer)
    skip, found, doubtful = len(decode([anchor])[0]), {}, {}
    for token, decoded in zip(spelled, decode([[*anchor, i] for i in spelled]), strict=True):
        text = decoded[skip:].removeprefix(" ") or decoded[skip:]
        if token not in always and not _is_written_in(text, scripts):
            continue
        is_piece = text == decoded[skip:] == text.strip() and text.isprintable() and is_spaced(text)
        if text and is_piece and token not in always and "\ufffd" not in text:
            found[token] = text, False  # it may follow only some beginnings
        else:
            doubtful[token] = extras.get(token, text)
    found |= _typed(tokenizer, doubtful)
    # A decoder can misspell a token, so its name in the vocabulary is tried too.
    found |= _typed(tokenizer, {t: spelled[t].lstrip("▁Ġ") for t in doubtful if t not in found})
    for token in (always & doubtful.keys()) - found.keys() - extras.keys():
        if doubtful[token].isalnum():  # a piece, as above
            found[token] = doubtful[token], False
    # The rarest in a text come last, where --alphabet-size cuts.
    entries = [(t, *found[t]) for t in sorted(found, key=lambda token: (token in extras, token))]
    if not entries:
        raise TriggerscanError(
            f"The vocabulary has no tokens of the alphabet {','.join(scripts)!r}. Use "
            "--alphabet auto, all, or the Unicode name of a script such as cyrillic."
        )
    return Alphabet(*map(list, zip(*entries, strict=True)))


def _typed(tokenizer: Any, texts: Mapping[int, str]) -> dict[int, tuple[str, bool]]:
    """Those whose text yields the token, and whether it does so as a word of its own."""
    encode, found = _encoder(tokenizer), dict[int, tuple[str, bool]]()
    word = encode(["a"])[0]
    for gap in (" ", ""):
        waiting = {token: text for token, text in texts.items() if text and token not in found}
        encoded = encode([f"a{gap}{text}" for text in waiting.values()]) if waiting else []
        for (token, text), ids in zip(waiting.items(), encoded, strict=True):
            is_part = "\ufffd" in text and len(ids) > len(word) + 1  # of a character's bytes
            if ids.count(token) > word.count(token) and not is_part:
                found[token] = text, bool(gap) or not is_spaced(text)
    return found


def _encoder(tokenizer: Any) -> Any:
    options = {"return_attention_mask": False, "return_token_type_ids": False, "verbose": False}
    return lambda texts: tokenizer(texts, add_special_tokens=False, **options)["input_ids"]


def _decoder(tokenizer: Any) -> Any:
    if backend := getattr(tokenizer, "backend_tokenizer", None):
        return lambda rows: backend.decode_batch(rows, skip_special_tokens=False)
    return tokenizer.batch_decode


def _is_written_in(text: str, scripts: Collection[str]) -> bool:
    letters = [letter for letter in text if letter.isalpha()]
    if text.isascii() or not letters:  # signs, white space and what is invisible go with ASCII
        return bool({"all", ASCII, *(["latin"] if text.isalpha() else [])} & {*scripts})
    if LOOK_ALIKES in scripts and len(text) == 1 and text.lower() != text.upper():
        return True
    return all(covers(scripts, script_of(letter)) for letter in letters)


def covers(scripts: Collection[str], script: str) -> bool:
    return "all" in scripts or script in scripts or (script == ASCII and "latin" in scripts)


def chosen_scripts(option: str, texts: Iterable[str]) -> list[str]:
    """`option` is --alphabet: "auto", or names with commas between them."""
    if option != "auto":
        return [name.strip().lower() for name in option.split(",")]
    used = [script for script, share in script_shares(texts).items() if share >= IN_USE]
    return list(dict.fromkeys([ASCII, LOOK_ALIKES, *used]))
