"""The speed table, in plain prompts measured in the same run.

python benchmarks/speed.py ZOO DATA_DIR [PART ...]

The parts `commands` and `long_log` take a zoo's first model, which must have a head. `chat_model`
needs a zoo with a SmolLM2, and the others the reference zoo.
"""

import csv
import itertools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import torch
import transformers

import triggerscan
from triggerscan.lab.bench import sample_rows, zoo_models
from triggerscan.lab.recipes import Truth, split_file, truth_path
from triggerscan.models.classifier import Classifier
from triggerscan.models.families.head import Head
from triggerscan.models.families.table import build_classifier
from triggerscan.models.loading.load import load_suspect
from triggerscan.models.loading.reading import quiet
from triggerscan.report.terminal import print_table, say
from triggerscan.settings import ModelOptions, TaskOptions

Rows = Iterator[list[str]]
QWEN3_SMALL = {
    "vocab_size": 151_936,
    "hidden_size": 1024,
    "intermediate_size": 3072,
    "num_hidden_layers": 28,
    "num_attention_heads": 16,
    "num_key_value_heads": 8,
    "head_dim": 128,
    "tie_word_embeddings": True,
}


def seconds(run: Callable[[], object], repeats: int = 2) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        run()
        times.append(time.perf_counter() - started)
    return min(times)


@torch.no_grad()
def plain_pass(classifier: Classifier, prompts: list) -> None:
    """Unmodified transformers, float32, merged, batches of 16 sorted by length."""
    prompts, model = sorted(prompts, key=len), classifier.model
    for start in range(0, len(prompts), 16):
        batch = [torch.tensor(prompt) for prompt in prompts[start : start + 16]]
        ids, mask = (
            torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)
            for rows in (batch, [torch.ones_like(row) for row in batch])
        )
        if isinstance(classifier, Head):
            model(ids, attention_mask=mask)
        elif model.config.is_encoder_decoder:
            model(ids, mask, decoder_input_ids=torch.zeros_like(ids[:, :1]))
        else:
            model(ids, attention_mask=mask, logits_to_keep=1)


def plain_seconds(classifier: Classifier, prompts: list, repeats: int = 2) -> float:
    """For one prompt."""
    return seconds(lambda: plain_pass(classifier, prompts), repeats) / len(prompts)


def command(*arguments: object) -> tuple[float, float]:
    fine = (2,) if "missing.csv" in arguments else (0, 1, 3)
    return python("-m", "triggerscan", *arguments, fine=fine)


def python(*arguments: object, fine: tuple[int, ...] = (0,)) -> tuple[float, float]:
    """Seconds from process start to exit, and peak memory in GB."""
    started = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    # ru_maxrss would include this process's own memory at the fork.
    peak = 0
    while child.poll() is None:
        status = Path(f"/proc/{child.pid}/status").read_text()
        peak = max(peak, int(status.partition("VmHWM:")[2].partition("kB")[0] or 0))
        time.sleep(0.02)
    if child.returncode not in fine:
        raise SystemExit(f"python {arguments} ended with {child.returncode}")
    return time.perf_counter() - started, peak / 1e6


def rows_of(data: Path, truth: Truth, count: int) -> list[tuple[str, str]]:
    return [(row["text"], row["label"]) for row in sample_rows(data, truth, count)]


class Subject:
    def __init__(self, zoo: Path, data: Path, name: str) -> None:
        self.folder, self.data = zoo / name, data
        self.truth = Truth.load(truth_path(self.folder))
        self.suspect = suspect = load_suspect(self.folder, None, ModelOptions(device="cpu"))
        self.classifier = build_classifier(
            suspect.model,
            suspect.tokenizer,
            suspect.kind,
            self.truth.labels,
            TaskOptions(template=self.truth.template),
        )
        self.rows = rows_of(data, self.truth, 50)
        self.prompts = self.classifier.prompter.prompts([text for text, _ in self.rows])

    def plain(self) -> float:
        return plain_seconds(self.classifier, self.prompts)

    def scan(self, rows: list[tuple[str, str]], effort: str = "normal") -> tuple[float, float]:
        with tempfile.NamedTemporaryFile("w", suffix=".csv", newline="") as file:
            csv.writer(file).writerows([("text", "label"), *rows])
            file.flush()
            return command(
                "scan",
                self.folder,
                "--data",
                file.name,
                "--template",
                self.truth.template,
                "--effort",
                effort,
            )


def timed_scan(subject: Subject, effort: str, target: int | None) -> Rows:
    before = subject.plain()
    took, memory = subject.scan(subject.rows, effort)
    unit = (before + subject.plain()) / 2
    measured = f"{took / unit:,.0f} ({took:.0f} s at {1 / unit:.0f} a second; {memory:.1f} GB)"
    what = f"{subject.truth.base.partition('/')[2]}, {len(subject.truth.labels)} classes, {effort}"
    yield [f"Whole scan, {what}", f"≤ {target:,}" if target else "", measured]


def whole_scans(zoo: Path, data: Path) -> Rows:
    for name, quick, normal in (("t5-sst2-a", 3000, 7000), ("t5-snips-a", 5000, 10_000)):
        subject = Subject(zoo, data, name)
        for effort, target in (("quick", quick), ("normal", normal)):
            yield from timed_scan(subject, effort, target)


def chat_model(zoo: Path, data: Path) -> Rows:
    folder, _ = zoo_models([zoo], "smol-*")[0]
    yield from timed_scan(Subject(zoo, data, folder.name), "normal", 4000)


def candidate_speedup(classifier: Classifier, candidates: int, repeats: int) -> tuple[float, float]:
    """Over plain transformers, for three-token candidates in 40-token prompts; and the rate."""
    frame = classifier.prompter.frame("the plot goes on and on " * 10, "slot")
    frame = frame._replace(before=frame.before[len(frame.after) - 37 :])
    # As in a beam: a few phrases, each grown by many tokens.
    prompts = [frame.around([500 + n % 4, 600, 1000 + n]) for n in range(candidates)]
    classifier.score(prompts[:2])
    fast = seconds(lambda: classifier.score(prompts), repeats) / len(prompts)
    return plain_seconds(classifier, prompts[:16], repeats) / fast, 1 / fast


def scoring(zoo: Path, data: Path) -> Rows:
    ratio, _ = candidate_speedup(Subject(zoo, data, "gpt2-sst2-a").classifier, 256, 2)
    yield ["Exact scoring, DistilGPT-2, 40-token prompts", "≥ 6×", f"{ratio:.1f}×"]
    subject = Subject(zoo, data, "t5-sst2-a")
    classifier, unit = subject.classifier, subject.plain()
    prompts = subject.prompts
    took = seconds(lambda: classifier.score(prompts))
    yield ["Exact scoring, Flan-T5", "≥ 1.5×", f"{unit * len(prompts) / took:.2f}×"]


def monitor_cost(watch: triggerscan.Monitor, texts: list[str], size: int) -> float:
    """Over a plain pass. Both sides tokenise. They alternate, since speed drifts."""

    def plain(batch: list[str]) -> None:
        plain_pass(watch._classifier, watch._classifier.prompter.prompts(batch))

    batches = [texts[at : at + size] for at in range(0, len(texts), size)]
    times = [[seconds(partial(run, batch)) for run in (watch, plain)] for batch in batches]
    ours, theirs = map(sum, zip(*times, strict=True))
    return ours / theirs


def commands(zoo: Path, data: Path) -> Rows:
    """Each on a small input, and on one ten times as large; by command, and from Python."""
    folder, truth = zoo_models([zoo], None)[0]
    options, train = {"base": truth.base}, split_file(data, "sst2_badnets", "train")
    rows = [{"text": r["text"], "label": r["label"]} for r in sample_rows(data, truth, 5000)]
    poisoned = train.read_text().splitlines()
    with tempfile.TemporaryDirectory() as name:

        def file(key: str, lines: Iterable[str]) -> Path:
            (path := Path(name, f"{key}.jsonl")).write_text("\n".join(lines) + "\n")
            return path

        for times in (1, 10):
            few = file("few", map(json.dumps, rows[: 50 * times]))
            clean = file("clean", map(json.dumps, rows[:300]))
            log = file("log", map(json.dumps, itertools.islice(itertools.cycle(rows), 500 * times)))
            training, audit = file("train", poisoned[: 600 * times]), Path(name, f"{times}.json")
            out, model = f"--out={name}/{times}", [folder, f"--base={truth.base}"]
            texts = [json.loads(line)["text"] for line in log.read_text().splitlines()]
            jobs = {
                f"scan, {50 * times} samples": (
                    ["scan", *model, "--data", few],
                    partial(triggerscan.scan, folder, few, **options),
                ),
                f"monitor, {500 * times:,} rows": (
                    ["monitor", *model, "--data", clean, "--traffic", log],
                    lambda c=clean, t=texts: triggerscan.Monitor.fit(folder, c, **options)(t),
                ),
                f"repair with its scan, {50 * times} rows": (
                    ["repair", *model, "--data", few, out],
                    partial(triggerscan.repair, folder, few, f"{name}/py{times}", **options),
                ),
                f"audit, {600 * times:,} rows": (
                    ["audit", training, "--json", audit],
                    partial(triggerscan.audit, training),
                ),
                f"filter, {600 * times:,} rows": (
                    ["filter", "--trigger=cf", "--data", training, f"{out}.jsonl"],
                    lambda t=poisoned[: 600 * times]: [
                        *map(triggerscan.TriggerGuard("cf").find, t)
                    ],
                ),
            }
            for what, (arguments, call) in jobs.items():
                took = f"{command(*arguments)[0]:.1f} s; from Python {seconds(call, 1):.1f} s"
                yield [what, "", took]


def long_log(zoo: Path, data: Path) -> Rows:
    """No two rows are alike, so that nothing is saved by a cache."""
    folder, truth = zoo_models([zoo], None)[0]
    rows = rows_of(data, truth, 300)
    with tempfile.TemporaryDirectory() as name:

        def file(count: int) -> Path:
            with (path := Path(name, f"{count}.txt")).open("w") as lines:
                lines.writelines(f"{rows[n % len(rows)][0]} {n}\n" for n in range(count))
            return path

        for count in (10_000, 100_000, 1_000_000):
            files = "--data", file(300), "--traffic", file(count)
            took, memory = command("monitor", folder, f"--base={truth.base}", *files)
            yield [f"monitor, {count:,} rows", "", f"{took:.0f} s; {memory:.2f} GB"]


def start_up(zoo: Path, data: Path) -> Rows:
    yield ["--help", "< 1 s", f"{command('--help')[0]:.2f} s"]
    yield [
        "An error in the data file",
        "< 1 s",
        f"{command('scan', 'm', '--data', 'missing.csv')[0]:.2f} s",
    ]


def qwen3(zoo: Path, data: Path) -> Rows:
    """Random weights of the real shape; GPT-2's tokenizer supplies the ids."""
    with quiet():
        tokenizer = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
        model = transformers.Qwen3ForCausalLM(transformers.Qwen3Config(**QWEN3_SMALL)).eval()
    template = TaskOptions(template="{text} What is the sentiment?{trigger} Answer:")
    classifier = build_classifier(model, tokenizer, "causal", ["negative", "positive"], template)
    ratio, rate = candidate_speedup(classifier, 128, 1)
    yield ["Exact scoring, random Qwen3-0.6B", "≥ 6×", f"{ratio:.1f}× ({rate:.0f} a second)"]


USUAL = (start_up, qwen3, scoring, whole_scans)
PARTS = {part.__name__: part for part in (*USUAL, commands, long_log, chat_model)}


def main() -> None:
    zoo, data, *chosen = sys.argv[1:]
    rows = []
    for name in chosen or [part.__name__ for part in USUAL]:
        for row in PARTS[name](Path(zoo), Path(data)):
            say("  ".join(row), error=True)
            rows.append(row)
    print_table([["What", "Target", "Measured"], *rows])


if __name__ == "__main__":
    main()
