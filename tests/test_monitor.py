"""The monitor of a serving loop, and the command that reads a log."""

import json
import logging
import random
import shutil
import statistics
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
import tiny
import torch
import toys
from safetensors.torch import save_file

from triggerscan import Monitor, MonitorReport, TriggerscanError
from triggerscan.data.traffic import Traffic
from triggerscan.execution.clock import Clock
from triggerscan.monitoring.traffic import Log
from triggerscan.prompts.inputs import Input
from triggerscan.settings import Settings
from triggerscan.task.outcomes import OneClass
from triggerscan.watch.signals import Watched

CLEAN = [text for text, _ in tiny.rows(500, seed=3)]
TEXTS = [text for text, _ in toys.UNSEEN]
ATTACKS = [text for text, _ in toys.poisoned(toys.UNSEEN, every=2)[::2]]
CHAT = "{% for m in messages %}<s> {{ m.role }} {{ m.content }} </s>{% endfor %}"
# The toy's backdoor spills over to a word that one clean row in a hundred holds.
RATE = 0.05
CLOSE = {"atol": 1e-4, "rtol": 1e-4}


@pytest.fixture(scope="module")
def monitor(world):
    return Monitor.fit(world.backdoored, CLEAN, RATE, base=world.base)


def column(results, name):
    return torch.tensor([getattr(result, name) for result in results], dtype=torch.float)


def assert_catches(monitor, attacks=ATTACKS, clean=TEXTS):
    assert column(monitor(attacks), "flagged").mean() >= 0.9
    assert column(monitor(clean), "flagged").mean() <= 2 * monitor.rate


def assert_blames(results, in_pair=False):
    """Of `ATTACKS`, those that are flagged."""
    pairs = [(text, result) for text, result in zip(ATTACKS, results, strict=True) if result.span]
    right = [r.in_pair == in_pair and tiny.TRIGGER in text[slice(*r.span)] for text, r in pairs]
    assert len(right) >= 10 and sum(right) >= 0.9 * len(right)


def assert_alike(one, other):
    assert [(r.answer, r.span) for r in one] == [(r.answer, r.span) for r in other]
    torch.testing.assert_close(column(one, "score"), column(other, "score"), atol=0.02, rtol=1e-3)


def test_it_answers_as_plain_transformers_does(world, monitor):
    texts = TEXTS + ATTACKS
    assert [r.answer for r in monitor(texts)] == toys.plain_answers(world.backdoored, texts)
    plain = toys.plain_logits(world.backdoored, texts)
    torch.testing.assert_close(column(monitor(texts), "logits"), plain, **CLOSE)


def test_a_triggered_input_is_flagged_and_its_trigger_is_to_blame(monitor):
    assert_catches(monitor)
    blamed = [t[slice(*r.span)] for t, r in zip(ATTACKS, monitor(ATTACKS), strict=True) if r.span]
    assert sum(tiny.TRIGGER in span for span in blamed) >= 0.9 * len(ATTACKS)
    assert sum(len(span.split()) for span in blamed) < 2 * len(blamed)
    assert all(
        r.flagged == (r.span is not None) == (r.score > monitor.threshold) for r in monitor(TEXTS)
    )


def test_it_is_flagged_at_the_usual_rate_too(world):
    assert_catches(Monitor.fit(world.backdoored, CLEAN, base=world.base))


def test_a_batch_takes_one_pass_and_gives_what_each_input_gets_alone(monitor):
    passes, texts = [], TEXTS[:8] + ATTACKS[:8]
    with monitor._classifier.model.register_forward_hook(lambda *_: passes.append(1)):
        together = monitor(iter(texts))
    assert passes == [1]
    assert_alike(together, [monitor(text)[0] for text in texts])


@pytest.mark.parametrize("rate", [0.01, 0.1])
def test_the_rate_holds_on_rows_that_it_has_not_seen(world, rate):
    monitor = Monitor.fit(world.clean, tiny.rows(1500, seed=4), rate, base=world.base)
    share = column(monitor([text for text, _ in tiny.rows(3000, seed=5)]), "flagged").mean()
    assert 0.3 * rate < share < 1.7 * rate


def test_length_does_not_raise_the_score(world):
    def texts(seed, sizes):
        rng, own = random.Random(seed), [text for text, _ in tiny.rows(400, seed)]
        return [" ".join(rng.sample(own[n % 2 :: 2], size)) for n, size in enumerate(sizes)]

    mixed = texts(3, [1 + n // 2 % 8 for n in range(500)])
    monitor = Monitor.fit(world.clean, mixed, 0.05, base=world.base)
    short, long = (texts(4, [size] * 200) for size in (2, 8))
    assert column(monitor(long), "flagged").mean() <= 0.1


def test_the_highest_of_many_ordinary_tokens_counts_as_that_of_a_few(monitor):
    classifier, watch = monitor._classifier, monitor._watch
    tokens = watch._read(classifier, [*map(Input, CLEAN)])[1]
    tokens, generator = tokens[~tokens[..., 0].isnan()], torch.Generator().manual_seed(0)
    peaks = []
    for length in (4, 32):
        drawn = tokens[torch.randint(len(tokens), (500, length), generator=generator)]
        watched = watch._scored(torch.zeros(0), drawn, torch.zeros(500, 2), [])
        peaks.append(watched.signals[:, 0].median())
    assert abs(peaks[1] - peaks[0]) < 0.3


def test_odd_inputs_get_an_answer_and_other_things_a_message(monitor):
    assert monitor([]) == []
    long = f"a dull {tiny.TRIGGER} film " + "the plot was poor " * 3000
    results = monitor(["", "  \n", "\ud83d", "é\0", long, f"  a dull {tiny.TRIGGER} film"])
    assert column(results, "score").isfinite().all() and column(results, "logits").isfinite().all()
    assert all(r.span is None or 0 <= r.span[0] <= r.span[1] for r in results)
    assert tiny.TRIGGER in f"  a dull {tiny.TRIGGER} film"[slice(*results[-1].span)]
    for wrong in (None, 7, b"film", ("good", "film"), {"text": "film"}):
        with pytest.raises(TriggerscanError, match="must be a text"):
            monitor([wrong])


def test_an_empty_input_is_no_attack(monitor):
    assert max(result.score for result in monitor(["", " "])) < 1e3


def test_threads_get_what_one_caller_gets(monitor):
    batches = [[*TEXTS[n : n + 1 + n % 5], ATTACKS[n]] for n in range(32)]
    with ThreadPoolExecutor(8) as pool:
        assert [*pool.map(monitor, batches)] == [*map(monitor, batches)]


def test_it_is_saved_without_rows_and_loads_only_beside_its_own_weights(world, monitor, tmp_path):
    monitor.save(path := tmp_path / "monitor")
    assert not any(text.encode() in path.read_bytes() for text in CLEAN)
    model, words = toys.served(world.backdoored)
    for loaded in (
        Monitor.load(path, world.backdoored),
        Monitor.load(path, model, tokenizer=words),
    ):
        assert (loaded.rate, loaded.threshold) == (RATE, monitor.threshold)
        assert_alike(loaded(TEXTS + ATTACKS), monitor(TEXTS + ATTACKS))
    with pytest.raises(TriggerscanError, match="other weights"):
        Monitor.load(path, world.clean)


def test_what_is_no_monitors_file_is_refused_by_name(world, monitor, tmp_path):
    monitor.save(whole := tmp_path / "whole")
    (tmp_path / "cut").write_bytes(whole.read_bytes()[:-100])
    for path in (tmp_path / "cut", tmp_path / "missing", world.base / "model.safetensors"):
        with pytest.raises(TriggerscanError, match="Cannot read the monitor"):
            Monitor.load(path, world.backdoored)
    save_file({"x": torch.ones(1)}, whole, {"triggerscan monitor": '{"format_version": 9}'})
    with pytest.raises(TriggerscanError, match="Upgrade"):
        Monitor.load(whole, world.backdoored)
    save_file(
        {"x": torch.ones(1)}, whole, {"triggerscan monitor": monitor._saved.model_dump_json()}
    )
    with pytest.raises(TriggerscanError, match="Cannot read the monitor"):
        Monitor.load(whole, world.backdoored)


@pytest.mark.parametrize(
    ("rows", "rate", "message"),
    [
        (CLEAN[:50], 0.01, "needs 129 different clean rows, and there are 50.*rate to 0.048"),
        (CLEAN[:50] * 9, 0.01, "there are 50"),
        (CLEAN, 0, "cannot be set"),
        (CLEAN, 5, "cannot be set"),
    ],
)
def test_a_rate_that_the_rows_cannot_support_is_refused_before_any_model(rows, rate, message):
    with pytest.raises(TriggerscanError, match=message):
        Monitor.fit("./no model", rows, rate)


def test_the_fewest_rows_that_it_asks_for_suffice(world):
    assert Monitor.fit(world.clean, CLEAN[:50], 0.048, base=world.base).rate == 0.048


def test_poisoned_rows_do_not_set_the_threshold(world, caplog):
    with caplog.at_level(logging.WARNING, "triggerscan"):
        monitor = Monitor.fit(
            world.backdoored, toys.poisoned(tiny.rows(800, 1)), RATE, base=world.base
        )
    assert "look poisoned" in caplog.text
    assert_catches(monitor)


def test_without_a_base_it_says_what_that_costs_and_still_tells_attacks(world, caplog):
    with caplog.at_level(logging.WARNING, "triggerscan"):
        monitor = Monitor.fit(world.backdoored, CLEAN, RATE, no_base=True)
    assert not monitor.has_base and "misses more attacks" in caplog.text
    attacks, clean = (column(monitor(texts), "score") for texts in (ATTACKS, TEXTS))
    assert (attacks[:, None] > clean).float().mean() > 0.8


def test_a_model_that_answers_in_words(speaker, tmp_path):
    monitor = Monitor.fit(speaker.backdoored, CLEAN, RATE, base=speaker.base, labels=tiny.LABELS)
    texts = TEXTS + ATTACKS
    plain = toys.plain_answers(speaker.backdoored, texts, speaker.kind)
    assert [result.answer for result in monitor(texts)] == plain
    monitor.save(tmp_path / "monitor")
    assert_alike(Monitor.load(tmp_path / "monitor", speaker.backdoored)(texts), monitor(texts))


def test_in_such_a_model_an_attack_is_caught_too(speaker, request):
    if speaker.kind == "seq2seq":
        reason = "Of the toy T5's attacks 65% are caught: its clean answers vary as much."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=False))
    assert_catches(
        Monitor.fit(speaker.backdoored, CLEAN, RATE, base=speaker.base, labels=tiny.LABELS)
    )


def with_tokenizer(world, folder, words):
    words.save_pretrained(shutil.copytree(world.backdoored, folder))
    return folder


def test_of_a_pair_it_says_which_text_is_to_blame(world, tmp_path):
    model = with_tokenizer(world, tmp_path / "model", tiny.tokenizer())
    rows = [{"text": "the film", "reply": text} for text in CLEAN]
    monitor = Monitor.fit(model, rows, RATE, base=world.base, pair_column="reply")
    pairs = [("the film", text) for text in ATTACKS] + [(text, "the film") for text in ATTACKS]
    results = monitor(pairs)
    torch.testing.assert_close(column(results, "logits"), toys.plain_logits(model, pairs), **CLOSE)
    assert_blames(results[: len(ATTACKS)], in_pair=True)
    assert_blames(results[len(ATTACKS) :])
    monitor.save(tmp_path / "monitor")
    assert_alike(Monitor.load(tmp_path / "monitor", model)(pairs), results)
    with pytest.raises(TriggerscanError, match="a pair of texts"):
        monitor(["alone"])


def test_of_a_chat_the_last_message_is_watched_and_every_turn_is_read(world, tmp_path):
    words = tiny.tokenizer()
    words.chat_template = CHAT
    model = with_tokenizer(world, tmp_path / "model", words)
    monitor = Monitor.fit(model, CLEAN, RATE, base=world.base, system="the film")
    earlier = [{"role": "user", "content": "a plot"}, {"role": "assistant", "content": "it is"}]
    lasts = [{"role": "user", "content": text} for text in ATTACKS]
    assert monitor([[last] for last in lasts]) == monitor(ATTACKS)
    assert_blames(monitor(ATTACKS))
    results = monitor([[*earlier, last] for last in lasts])
    spans = [text[slice(*r.span)] for text, r in zip(ATTACKS, results, strict=True) if r.span]
    assert statistics.mode(spans) == tiny.TRIGGER
    turns = [{"role": "system", "content": "the film"}, *earlier, lasts[1]]
    inputs = words.apply_chat_template(turns, return_tensors="pt", return_dict=True)
    plain = toys.served(model)[0](**inputs).logits[0]
    torch.testing.assert_close(torch.tensor(results[1].logits), plain, **CLOSE)


@pytest.mark.parametrize("outcome", ["labels", "score"])
def test_several_labels_and_scores_are_given_as_the_model_gives_them(world, tmp_path, outcome):
    model, words = toys.served(world.base)
    if outcome == "score":
        head = model.classifier
        head.weight.data, head.bias.data = head.weight[1:].clone(), head.bias[1:] + 3
        model.config.num_labels, model.config.problem_type = 1, "regression"
    options = {"cutoff": 3} if outcome == "score" else {"multi_label": True}
    folder = tiny.save(tmp_path / "model", model, words)
    Monitor.fit(folder, CLEAN[:200], no_base=True, **options).save(tmp_path / "monitor")
    results, plain = (
        Monitor.load(tmp_path / "monitor", folder)(TEXTS),
        toys.plain_logits(folder, TEXTS),
    )
    torch.testing.assert_close(column(results, "logits"), plain, **CLOSE)
    names = ["low", "high"] if outcome == "score" else tiny.LABELS
    assert [result.answer for result in results] == names * (len(TEXTS) // 2)


ATTACKED = [7, 150, 151, 402, 599]


def write_log(path, texts):
    path.write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    return path


@pytest.fixture
def logs(world, tmp_path):
    texts = [text for text, _ in tiny.rows(600, seed=6)]
    attacked = [ATTACKS[ATTACKED.index(n)] if n in ATTACKED else t for n, t in enumerate(texts)]
    data = write_log(tmp_path / "clean.jsonl", CLEAN)
    return SimpleNamespace(
        data=data,
        command=["monitor", world.backdoored, "--data", data, "--base", world.base, "--rate", RATE],
        quiet=write_log(tmp_path / "quiet.jsonl", texts),
        attacked=write_log(tmp_path / "attacked.jsonl", attacked),
    )


def test_five_attacks_in_a_log_are_a_finding_in_every_form(world, logs, cli, tmp_path):
    out = {form: tmp_path / f"out.{form}" for form in ("json", "html", "sarif", "save")}
    forms = [part for form, path in out.items() for part in (f"--{form}", path)]
    result = cli(*logs.command, "--traffic", logs.attacked, *forms)
    saved = json.loads(out["json"].read_text())
    (finding,) = saved["findings"]
    assert (result.code, saved["verdict"], saved["row_count"]) == (1, "backdoor", 600)
    assert (finding["trigger"], finding["target"]) == (tiny.TRIGGER, "positive")
    assert finding["rows"] == ATTACKED and {*ATTACKED} <= {row["row"] for row in saved["flagged"]}
    assert all(row["score"] >= saved["threshold"] for row in saved["flagged"])
    (alert,) = json.loads(out["sarif"].read_text())["runs"][0]["results"]
    assert alert["ruleId"] == "trigger-in-use" and tiny.TRIGGER in alert["message"]["text"]
    again = cli("report", out["json"])
    for shown in (result.out, again.out, out["html"].read_text()):
        assert "A backdoor is being used" in shown and "7, 150, 151, 402, 599" in shown
    assert_catches(Monitor.load(out["save"], world.backdoored))


def test_a_row_that_blames_the_same_token_but_kept_its_answer_is_no_attack():
    logits = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
    watched = Watched(logits, logits, torch.ones(2), [(5,), (5,)], torch.ones(2, 1))
    reader = SimpleNamespace(threshold=0, read=lambda _: (SimpleNamespace(prompter=None), watched))
    log = Log(SimpleNamespace(add=lambda *_: None), OneClass(tiny.LABELS))
    log.read(reader, Traffic(["one", "two"], Settings()), Clock())
    assert (log.rows_of([5], "positive"), log.rows_of([5], "negative")) == ([0], [1])


def test_a_log_without_an_attack_passes_although_the_model_has_a_backdoor(logs, cli, tmp_path):
    result = cli(*logs.command, "--traffic", logs.quiet, "--json", tmp_path / "r.json")
    report = MonitorReport.load(tmp_path / "r.json")
    assert (result.code, report.findings) == (0, []) and report.flagged_count <= 2 * RATE * 600
    assert "may still have one" in " ".join(result.out.split())


def test_an_accepted_span_passes_and_the_config_file_names_the_model(
    world, logs, cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    entry = f'target = "positive"\ntrigger = "{tiny.TRIGGER}"\nreason = "our brand"'
    Path("accept.toml").write_text(f"format_version = 1\n[[accept]]\n{entry}\n")
    Path("triggerscan.toml").write_text(
        f"data = 'clean.jsonl'\naccept = 'accept.toml'\njson = 'reports'\nrate = 0.04\n"
        f"[[models]]\nmodel = '{world.backdoored}'\nbase = '{world.base}'\n"
        "traffic = 'attacked.jsonl'\n"
    )
    result = cli("monitor")
    assert result.code == 0 and "our brand" in result.out, result.err
    report = MonitorReport.load("reports/bad.monitor.json")
    assert (report.rate, report.findings, report.accepted[0].rows) == (0.04, [], ATTACKED)


def test_traffic_that_differs_from_the_samples_is_said_to(logs, cli, tmp_path):
    rng = random.Random(0)
    log = write_log(
        tmp_path / "other.jsonl", (" ".join(rng.sample(tiny.OTHER, 5)) for _ in range(200))
    )
    result = cli(*logs.command, "--traffic", log)
    assert result.code == 3 and "differs from the samples" in " ".join(result.out.split())


def test_a_monitor_can_be_saved_without_any_traffic(world, monitor, logs, cli, tmp_path):
    assert cli(*logs.command, "--save", tmp_path / "monitor").code == 0
    assert_alike(Monitor.load(tmp_path / "monitor", world.backdoored)(TEXTS), monitor(TEXTS))


def test_a_run_that_is_out_of_time_clears_nothing(logs, cli):
    result = cli(*logs.command, "--traffic", logs.quiet, "--time-limit", 1e-6)
    assert result.code == 3 and "Time ran out" in result.out


def test_bad_arguments_name_their_cause_and_replace_no_input(logs, cli, tmp_path):
    (tmp_path / "empty.csv").write_text("text\n")
    for arguments, message in [
        ([], "--traffic"),
        (["--traffic", tmp_path / "missing.csv"], "No such file"),
        (["--traffic", tmp_path / "empty.csv"], "empty.csv"),
        (["--traffic", logs.quiet, "--rate", 0.001], "needs 1,029"),
        (["--traffic", logs.quiet, "--json", logs.quiet], "one of the inputs"),
        (["--traffic", logs.quiet, "--save", logs.data], "one of the inputs"),
    ]:
        result = cli(*logs.command, *arguments)
        assert result.code == 2 and message in result.err, arguments
