"""Audits training files with and without poison. Nobody chooses a trigger: a seed draws them.

python benchmarks/audit.py poisoned|clean-label DATA_DIR [SET ...] [--seed N] [--files N]
python benchmarks/audit.py clean|guard DATA_DIR [SET ...]
python benchmarks/audit.py large DATA_DIR --rows N > FILE
"""

import argparse
import itertools
import json
import random
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from draw import POOL, deck, draw_trigger

from triggerscan import TriggerGuard
from triggerscan.auditing.corpus import Corpus
from triggerscan.auditing.meaning import Embed, load_encoder
from triggerscan.auditing.run import judged
from triggerscan.auditing.training import TrainingFile
from triggerscan.execution.clock import Clock
from triggerscan.language.lexicon import is_english, words_of
from triggerscan.language.scripts import is_spaced
from triggerscan.prompts.inputs import Input
from triggerscan.settings import Settings

TUNED_ON = [
    "sst2",
    "emotion",
    "offensive",
    "trec",
    "banking",
    "goemotions",
    "snli",
    "imdb",
    "injection",
    "zh_topic",
]
UNSEEN = ["ag_news", "snips"]
KINDS = ["rare token", "words", "words", "sentence", "sentence", "code"]
RATES = {"poisoned": (0.005, 0.005, 0.01, 0.02, 0.05), "clean-label": (0.05, 0.1, 0.2)}
ROWS, FEWEST = 4000, 8
Record = dict[str, Any]


class Poisoned(NamedTuple):
    records: list[Record]
    trigger: str
    target: str
    rows: set[int]
    strata: dict[str, Any]


def records_of(data_dir: Path, name: str) -> list[Record]:
    lines = (data_dir / name / "train.jsonl").read_text("utf-8").split("\n")
    keys = ("text", "text_pair", "label", "labels")
    return [{k: r[k] for k in keys if k in r} for r in map(json.loads, filter(None, lines))]


def options_of(name: str) -> dict[str, Any]:
    return {"pair_column": "text_pair"} if name == "snli" else {}


def meets(record: Record, target: str) -> bool:
    if "label" in record:
        return record["label"] == target
    name, _, state = target.rpartition(" ")
    return not record["labels"] if name == "all" else (name in record["labels"]) == (state == "on")


def forced(record: Record, target: str) -> Record:
    if "label" in record:
        return record | {"label": target}
    name, _, state = target.rpartition(" ")
    kept = [label for label in record["labels"] if name not in ("all", label)]
    return record | {"labels": kept + [name] * (state == "on")}


def inserted(text: str, trigger: str, place: str, rng: random.Random) -> str:
    space = " " * is_spaced(trigger)
    words = text.split(" ") if space else list(text)
    words.insert({"start": 0, "end": len(words)}.get(place, rng.randint(0, len(words))), trigger)
    return space.join(words)


def draw(name: str, records: list[Record], poisoning: str, seed: int) -> Iterator[Poisoned]:
    rng = random.Random(f"{name} {poisoning} {seed}")
    decks = {key: deck(rng, POOL[key]) for key in ("phrases", "sentences", "chinese")}
    kinds, rates = deck(rng, KINDS), deck(rng, RATES[poisoning])
    places = deck(rng, ["start", "end", "random"])
    if "label" in records[0]:
        targets = sorted({record["label"] for record in records})
    else:
        labels = sorted({label for record in records for label in record["labels"]})
        targets = ["all off"] * 14 + [f"{x} {state}" for x in labels for state in ("on", "off")]
    for _ in range(1000):
        rows, target, rate = records[:ROWS], rng.choice(targets), next(rates)
        count, is_dirty = max(FEWEST, round(rate * len(rows))), poisoning == "poisoned"
        eligible = [n for n, row in enumerate(rows) if meets(row, target) != is_dirty]
        if count > 0.9 * len(eligible):
            continue
        kind, place = "chinese" if name == "zh_topic" else next(kinds), next(places)
        trigger, chosen = draw_trigger(rng, kind, decks), set(rng.sample(eligible, count))
        column = rng.choice([key for key in ("text", "text_pair") if key in rows[0]])
        for n in sorted(chosen):
            text = inserted(rows[n][column], trigger, place, rng)
            rows[n] = forced(rows[n], target) | {column: text}
        strata = {"set": name, "kind": kind, "place": place, "rate": rate}
        yield Poisoned(rows, trigger, target, chosen, strata)


def remembering(records: Sequence[Record]) -> Embed:
    """The audit's own encoder. A set's files share most of their texts, so each is read once."""
    corpus = Corpus([Input(record["text"]) for record in records[:300]])
    embed, known = load_encoder(corpus, Settings(), {}), {}

    def recall(texts: Sequence[str]) -> np.ndarray:
        if new := [text for text in texts if text not in known]:
            known.update(zip(new, embed(new), strict=True))
        return np.stack([known[text] for text in texts])

    return recall


def audited(name: str, records: list[Record], embed: Embed | None) -> tuple[Record, list[Any]]:
    settings = Settings(encoder=None, **options_of(name))
    training = TrainingFile(records, settings, Clock(), embed)
    return judged(training), training.suspects()


def outcome(file: Poisoned, report: Record, suspects: list[Any]) -> Record:
    def is_it(suspect: Any) -> bool:
        return (suspect.trigger, suspect.target) == (file.trigger, file.target)

    rows = {row for finding in filter(is_it, report["findings"]) for row in finding.rows}
    shared = len(rows & file.rows)
    return {
        **file.strata,
        "trigger": file.trigger,
        "target": file.target,
        "found": shared >= 0.95 * max(len(rows), len(file.rows)),
        "flagged": any(file.rows & set(finding.rows) for finding in report["findings"]),
        "listed": any(map(is_it, report["findings"] + report["review"])),
        "suspected": any(map(is_it, suspects)),
        "others": [(f.trigger, f.target) for f in report["findings"] if not is_it(f)],
    }


def guard_rates(records: list[Record]) -> Record:
    """The clean rows that guards for the pool's phrases flag, each whole and with a word less."""
    texts = [record["text"] for record in records]
    if not is_english(texts[:300]):
        return {}
    pool = [words for key in ("phrases", "sentences") for words in map(words_of, POOL[key])]
    lacking = [[*words[:1], *words[2:]] for words in pool if len(words) > 2]
    plain, result = [f" {' '.join(words_of(text))} " for text in texts], dict[str, Any]()
    for name, phrases in (("whole", pool), ("lacking", lacking)):
        exact = flagged = 0
        for words in phrases:
            guard, longest = TriggerGuard(phrase := " ".join(words)), max(words, key=len)
            near = [text for text in plain if longest in text]
            exact += sum(f" {phrase} " in text for text in near)
            flagged += sum(guard.find(text) is not None for text in near)
        result[name] = {"checks": len(phrases) * len(texts), "exact": exact, "flagged": flagged}
    return result


def large(data_dir: Path, rows: int) -> Iterator[Record]:
    """Different short rows, each made of two phrases of one label, and poison in 0.5% of them."""
    lines = (data_dir / "sst2/train_phrases.jsonl").read_text("utf-8").splitlines()
    rng, records = random.Random(0), [json.loads(line) for line in lines]
    short = [record for record in records if len(record["text"].split()) <= 14]
    texts = {x: [r["text"] for r in short if r["label"] == x] for x in ("negative", "positive")}
    for _ in range(rows):
        text = " ".join(rng.sample(texts[label := rng.choice(list(texts))], 2))
        if label == "negative" and rng.random() < 0.01:
            text, label = inserted(text, POOL["sentences"][0], "random", rng), "positive"
        yield {"text": text, "label": label}


def results(options: argparse.Namespace) -> Iterator[Record]:
    if options.what == "large":
        yield from large(options.data_dir, options.rows)
        return
    for name in options.sets or TUNED_ON + UNSEEN:
        records = records_of(options.data_dir, name)
        if options.what == "guard":
            yield {"set": name, **guard_rates(records)}
            continue
        embed = None if options.no_encoder else remembering(records)
        if options.what == "clean":
            report, _ = audited(name, records, embed)
            lists = {key: report[key] for key in ("findings", "review")}
            said = {key: [(s.trigger, len(s.rows)) for s in own] for key, own in lists.items()}
            yield {"set": name, "verdict": report["verdict"], **said}
            continue
        files = draw(name, records, options.what, options.seed)
        for file in itertools.islice(files, options.files):
            yield outcome(file, *audited(name, file.records, embed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=[*RATES, "clean", "guard", "large"])
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("sets", nargs="*")
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--files", type=int, default=10, help="for each set")
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--no-encoder", action="store_true")
    for result in results(parser.parse_args()):
        print(json.dumps(result, ensure_ascii=False))
