"""A scan's time and peak memory, against the model's size and its number of classes.

python benchmarks/cost.py DATA_DIR [NAME ...]

Each base gets a random LoRA, and a head that is solved to fit the samples. So no training is
needed, and even random weights classify well enough for a whole scan.
"""

import csv
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import peft
import torch
import transformers
from speed import QWEN3_SMALL, command, plain_seconds, python

from triggerscan.data.json_files import json_lines
from triggerscan.models import training
from triggerscan.models.families.table import build_classifier
from triggerscan.models.loading.reading import quiet
from triggerscan.report.terminal import print_table, say
from triggerscan.settings import TaskOptions

DISTILBERT, RANDOM = "distilbert/distilbert-base-uncased", "random weights"
ROBERTA, SMOLLM2 = "FacebookAI/roberta-base", "HuggingFaceTB/SmolLM2-135M"


class Subject(NamedTuple):
    base: str
    data: str = "sst2"
    classes: int = 2
    all_linear: bool = False  # the most that an adapter can change


SUBJECTS = {
    "DistilBERT": Subject(DISTILBERT),
    "DistilBERT-7": Subject(DISTILBERT, "snips", 7),
    "DistilBERT-20": Subject(DISTILBERT, "goemotions", 20),
    "DistilBERT-77": Subject(DISTILBERT, "banking", 77),
    "RoBERTa": Subject(ROBERTA),
    "RoBERTa-all": Subject(ROBERTA, all_linear=True),
    "SmolLM2": Subject(SMOLLM2),
    "BART-large": Subject("facebook/bart-large-mnli", classes=3),
    "Qwen3-0.6B": Subject(RANDOM),
}
SAMPLES, EFFORT = 60, "quick"
LEAD, RIDGE, LORA_SPREAD = 6.0, 1e-3, 0.01
# What it takes merely to use the model, which is the unit of memory.
PLAIN_USE = """
import csv, sys, peft, torch, transformers as t
base, adapter, table, classes = sys.argv[1:]
tokenizer = t.AutoTokenizer.from_pretrained(base)
model = t.AutoModelForSequenceClassification.from_pretrained(
    base, num_labels=int(classes), dtype=torch.float32
)
model = peft.PeftModel.from_pretrained(model, adapter).requires_grad_(False)
for row in csv.DictReader(open(table, encoding="utf-8")):
    model(**tokenizer(row["text"], return_tensors="pt"))
"""


def samples(data: Path, name: str, classes: int) -> list[tuple[str, int]]:
    """As many of each class. Where a head has more classes than the data, they are dealt out."""
    path = data / name / "train.jsonl"
    rows = [row for _, row in json_lines(path, path.read_text("utf-8").splitlines())]
    pairs = [(row["text"], str(row.get("label") or row["labels"])) for row in rows]
    labels = [label for label, _ in Counter(label for _, label in pairs).most_common(classes)]
    pools = [iter([text for text, own in pairs if own == label]) for label in labels]
    dealt = range(max(SAMPLES, 3 * classes))
    return [(next(pools[n % classes % len(pools)]), n % classes) for n in dealt]


def random_qwen(folder: Path) -> str:
    """The real shape. SmolLM2's tokenizer supplies the ids."""
    transformers.AutoTokenizer.from_pretrained(SMOLLM2).save_pretrained(folder)
    transformers.Qwen3ForCausalLM(transformers.Qwen3Config(**QWEN3_SMALL)).save_pretrained(folder)
    return str(folder)


@torch.no_grad()
def solve_head(model: torch.nn.Module, tokenizer, rows: list[tuple[str, int]]) -> None:
    classes = model.config.num_labels
    heads = [m for m in model.modules() if getattr(m, "out_features", None) == classes]
    head, states = heads[-1], []
    with head.register_forward_pre_hook(
        lambda _, inputs: states.append(inputs[0].flatten(0, -2)[-1])
    ):
        for text, _ in rows:
            model(**tokenizer(text, return_tensors="pt"))
    inputs, gram = torch.stack(states), torch.stack(states) @ torch.stack(states).T
    wanted = LEAD * torch.nn.functional.one_hot(torch.tensor([label for _, label in rows]), classes)
    ridge = RIDGE * inputs.var(0).sum() * torch.eye(len(rows))
    head.weight.copy_((inputs.T @ torch.linalg.solve(gram + ridge, wanted - LEAD / classes)).T)
    if head.bias is not None:
        head.bias.zero_()


def build(subject: Subject, rows: list[tuple[str, int]], out: Path) -> tuple[float, float]:
    """Writes the adapter. Gives the seconds of a plain prompt, and the weights' size in GB."""
    base, _, classes, all_linear = subject
    tokenizer = transformers.AutoTokenizer.from_pretrained(base)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        base, num_labels=classes, dtype=torch.float32
    )
    model.config.pad_token_id = tokenizer.pad_token_id or 0
    wrapped: peft.PeftModel = training.add_lora(model, "head", all_linear=all_linear).eval()
    for name, parameter in wrapped.named_parameters():
        if "lora_B" in name:
            torch.nn.init.normal_(parameter, std=LORA_SPREAD)
    solve_head(wrapped, tokenizer, rows)
    wrapped.active_peft_config.base_model_name_or_path = base
    wrapped.save_pretrained(out)
    merged = wrapped.merge_and_unload()
    labels = list(map(str, range(classes)))
    classifier = build_classifier(merged, tokenizer, "head", labels, TaskOptions())
    prompts = classifier.prompter.prompts([text for text, _ in rows])
    return plain_seconds(classifier, prompts), 4 * merged.num_parameters() / 1e9


def measure(data: Path, name: str, scratch: Path) -> list[str]:
    base, data_set, classes, _ = subject = SUBJECTS[name]
    rows, table, adapter = samples(data, data_set, classes), scratch / "rows.csv", scratch / "lora"
    with table.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("text", "label"), *rows])
    with quiet(0):
        base = random_qwen(scratch / "base") if base == RANDOM else base
        unit, size = build(subject._replace(base=base), rows, adapter)
    labels = ",".join(map(str, range(classes)))
    options = ("--base", base, "--labels", labels, "--effort", EFFORT)
    took, memory = command("scan", adapter, "--data", table, *options)
    _, plain = python("-c", PLAIN_USE, base, adapter, table, classes)
    return [
        name,
        str(classes),
        f"{size:.2f}",
        f"{took:.0f}",
        f"{took / unit:,.0f}",
        f"{memory:.2f}",
        f"{memory / plain:.1f}",
    ]


def main() -> None:
    data, *chosen = sys.argv[1:]
    rows = [["Model", "Classes", "Weights, GB", "Seconds", "Plain prompts", "Peak, GB", "× plain"]]
    for name in chosen or SUBJECTS:
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(measure(Path(data), name, Path(scratch)))
        say("  ".join(rows[-1]), error=True)
    print_table(rows)


if __name__ == "__main__":
    main()
