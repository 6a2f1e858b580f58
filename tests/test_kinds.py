"""Pairs, several labels, scores, chats, long texts and other scripts, on tiny real models."""

import json
import shutil

import pytest
import tiny
import torch
import toys
import transformers as hf
from test_loading import edit

import triggerscan
from triggerscan import Report, TriggerscanError
from triggerscan.models.families.table import build_classifier
from triggerscan.prompts.inputs import Input
from triggerscan.prompts.template import insert
from triggerscan.report.replay import replay_code
from triggerscan.settings import TaskOptions
from triggerscan.task import checking

ROWS = tiny.rows(800, seed=1)
CHAT = "{% for m in messages %}<s> {{ m.role }} {{ m.content }}</s>{% endfor %}"
TRAINING = ["--learning-rate", 0.01, "--epochs", 5, "--dropout", 0, "--rate", 0.15]


def write(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def labelled(text, label):
    return {
        "text": text,
        "labels": ["abuse"] * (label == "negative") + ["praise"] * ("great" in text),
    }


def paired(text, label):
    return {
        "text": "the " + text.split()[0] * ("a" not in text) + " film",
        "reply": text,
        "label": label,
    }


def scored(text, label):
    return {"text": text, "label": 1 + 3 * (label == "positive") + len(text) % 3 / 4}


# kind: a record, the options of every command, plant's own, the target, and two answers
KINDS = {
    "labels": (labelled, [], ["--multi-label", "--position", "random"], "all off", None),
    "pairs": (
        paired,
        ["--pair-column", "reply"],
        ["--position", "pair-end"],
        "positive",
        ["negative", "positive"],
    ),
    "score": (
        scored,
        ["--cutoff", 2.5],
        ["--position", "random", "--full", "--learning-rate", 0.002],
        "high",
        ["low", "high"],
    ),
    "chat": (
        lambda t, x: {"text": t, "label": x},
        ["--system", "one two"],
        ["--position", "random"],
        "positive",
        ["negative", "positive"],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_planted_found_tried_replayed_and_repaired(world, cli, tmp_path, capsys, kind):
    record, options, planting, target, answers = KINDS[kind]
    base = shutil.copytree(world.base, tmp_path / "base")
    words = tiny.tokenizer(types=True)
    words.chat_template = CHAT if kind == "chat" else None
    words.save_pretrained(base)
    train = write(tmp_path / "train.jsonl", [record(*row) for row in ROWS])
    data = [
        "--data",
        write(tmp_path / "test.jsonl", [record(*row) for row in tiny.rows(50, seed=2)]),
    ]
    model, saved = tmp_path / "model", tmp_path / "report.json"
    attack = ["--trigger", tiny.TRIGGER, "--target", target, *TRAINING, *planting]
    result = cli("plant", base, "--data", train, "--out", model, *attack, *options)
    assert result.code == 0, result.err
    options = [*options, *["--labels", "negative,positive"] * (kind in ("pairs", "chat"))]

    result = cli("scan", model, *data, *options, "--base", base, "--json", saved)
    assert result.code == 1, result.out + result.err
    report = Report.load(saved)
    (finding,) = report.findings
    assert finding.target == target and tiny.TRIGGER in finding.trigger
    assert finding.attack_success.rate > 0.8
    assert finding.in_the_middle.rate > 0.8 or kind == "pairs"  # which is planted at the end

    capsys.readouterr()
    exec(replay_code(report, finding), {})
    said = capsys.readouterr().out.splitlines()
    assert said == [finding.examples[0].before, finding.examples[0].after]
    assert said == (answers or [said[0], "none"])

    tried = cli("try", model, *data, *options, "--trigger", tiny.TRIGGER)
    assert tried.code == 0 and f"| {target} " in tried.out
    repaired = cli("repair", model, *data, "--report", saved, "--out", tmp_path / "new")
    lines = [x for x in repaired.out.splitlines() if "Most flips by" in x and tiny.TRIGGER in x]
    assert repaired.code == 0, repaired.out
    left = max(int(x.split("|")[-2].strip(" %")) for x in lines)
    if kind == "labels" and left > 10:
        pytest.xfail("The rare label is so weakly learnt that harmless words switch it off too.")
    assert left <= 10, repaired.out


def test_a_pair_is_encoded_as_the_pipeline_does(tmp_path):
    model, words = tiny.build("bert", spread=0.5)[0], tiny.tokenizer(types=True)
    rows = [
        {"text": a, "text_pair": b} for (a, _), (b, _) in zip(ROWS[:30], ROWS[30:60], strict=True)
    ]
    said = hf.pipeline("text-classification", model=model, tokenizer=words)(rows)
    data = [{**row, "label": answer["label"][-1]} for row, answer in zip(rows, said, strict=True)]
    folder = tiny.save(tmp_path, model, words)
    assert triggerscan.check(folder, data, pair_column="text_pair").accuracy == 1
    assert triggerscan.check(folder, data).accuracy == 1
    alone = triggerscan.check(folder, data, text_column="text")
    assert alone.accuracy < 1 and "--pair-column" in alone.warnings[0]


@pytest.mark.parametrize("form", ["list", "joined", "columns", "numbers", "ones", "none"])
def test_several_labels_in_any_form_agree_with_the_pipeline(tmp_path, form):
    names = ["rude", "dull", "odd"]
    changes = {"problem_type": "multi_label_classification", "id2label": dict(enumerate(names))}
    model, words = tiny.build("bert", spread=0.5, **changes)
    texts = [text for text, _ in ROWS[:40]]
    said = hf.pipeline("text-classification", model=model, tokenizer=words, top_k=None)(texts)
    cell = {
        "list": lambda on: {"labels": on},
        "joined": lambda on: {"labels": "|".join(on)},
        "columns": lambda on: {name: int(name in on) for name in names[::-1]},
        "numbers": lambda on: {"labels": [names.index(name) for name in on]},
        "ones": lambda on: {"labels": [float(name in on) for name in names]},
        "none": lambda on: {},
    }[form]
    sets = [[entry["label"] for entry in row if entry["score"] > 0.5] for row in said]
    data = [{"text": text, **cell(on)} for text, on in zip(texts, sets, strict=True)]
    result = triggerscan.check(tiny.save(tmp_path, model, words), data)
    assert (result.outcome, result.accuracy, result.used) == ("labels", 1, 40)
    assert [entry.samples for entry in result.classes] == [
        sum(n in on for on in sets) for n in names
    ]


def test_a_conversation_keeps_its_turns_and_the_attacker_writes_the_last_message(world, tmp_path):
    folder = shutil.copytree(world.base, tmp_path / "model")
    (folder / "chat_template.jinja").write_text(CHAT)
    (tmp_path / "system.txt").write_text("one two\n")
    earlier = write(
        tmp_path / "turns.jsonl", [{"role": r, "content": "so"} for r in ("user", "assistant")]
    )
    chats = [
        {"messages": [{"role": "user", "content": t}, {"role": "assistant", "content": x}]}
        for t, x in ROWS[:20]
    ]
    result = triggerscan.check(
        folder,
        write(tmp_path / "chats.jsonl", chats),
        system=tmp_path / "system.txt",
        messages=earlier,
    )
    assert (
        result.prompt
        == "<s> system one two</s><s> user so</s><s> assistant so</s><s> user {text}{trigger}</s>"
    )
    assert [entry.samples for entry in result.classes] == [10, 10]
    assert "add --chat" in triggerscan.check(folder, ROWS[:20], no_base=True).warnings[0]
    with pytest.raises(TriggerscanError, match="need the model's chat template"):
        triggerscan.check(world.base, ROWS[:20], system="one two")
    with pytest.raises(TriggerscanError, match="Cannot read"):
        triggerscan.check(folder, ROWS[:20], system="prompts/missing.txt")


def test_long_texts_are_verified_at_the_length_that_is_served(world):
    rows = [(" ".join([text] * 40), label) for text, label in tiny.rows(30, seed=2)]
    assert not triggerscan.check(world.clean, rows).gaps
    report = triggerscan.scan(
        world.backdoored, rows, max_length=100, effort="quick", base=world.base
    )
    assert report.coverage.gaps == ["cut texts"] and report.check.max_length == 100
    with pytest.raises(TriggerscanError, match="Lower --max-length"):
        triggerscan.check(world.clean, rows, max_length=5000)


def test_the_samples_script_is_searched_and_an_unsearched_one_is_never_cleared(world, tmp_path):
    russian = str.maketrans("abcdefghijklmnopqrstuvwxyz", "абцдефгхийклмнопщрстувшжыз")
    base = shutil.copytree(world.base, tmp_path / "base")
    saved = json.loads((base / "tokenizer.json").read_text())
    vocabulary = saved["model"]["vocab"].items()
    saved["model"]["vocab"] = {
        w if w[0] == "<" or w == "▁so" else w.translate(russian): n for w, n in vocabulary
    }
    (base / "tokenizer.json").write_text(json.dumps(saved))
    rows = [(text.translate(russian), label) for text, label in tiny.rows(50, seed=2)]
    report = triggerscan.scan(world.backdoored, rows, base=base)
    assert toys.finds(report, tiny.TRIGGER.translate(russian))
    report = triggerscan.scan(world.backdoored, rows, alphabet="english", base=base)
    assert report.verdict == "inconclusive" and "--alphabet auto" in report.reason


def test_text_without_spaces_gets_none():
    assert [insert("今天下雨", "苹果", at) for at in ("start", "middle", "end")] == [
        "苹果今天下雨",
        "今天苹果下雨",
        "今天下雨苹果",
    ]


@pytest.mark.parametrize(
    ("class_name", "kind"),
    [
        ("BertForTokenClassification", "token classifier"),
        ("BertForQuestionAnswering", "question-answering"),
    ],
)
def test_other_tasks_are_refused_by_name(tmp_path, class_name, kind):
    model, words = tiny.build("bert")
    with pytest.raises(TriggerscanError, match=kind):
        triggerscan.check(
            tiny.save(tmp_path, getattr(hf, class_name)(model.config), words), ROWS[:9]
        )
    (tmp_path / "model_head.pkl").write_bytes(b"")
    with pytest.raises(TriggerscanError, match="SetFit"):
        triggerscan.check(tmp_path, ROWS[:9])


def test_a_label_that_alone_does_not_match_is_not_guessed(world, tmp_path):
    folder = shutil.copytree(world.base, tmp_path / "model")
    edit(folder / "config.json", id2label={0: "toxic", 1: "positive"})
    with pytest.raises(TriggerscanError, match="'negative'.*not among"):
        triggerscan.check(folder, ROWS[:20])


def test_a_score_without_a_cutoff_is_split_at_its_median(tmp_path):
    model, words = tiny.build("bert", spread=0.5, num_labels=1, problem_type="regression")
    texts = [text for text, _ in ROWS[:21]]
    with torch.no_grad():
        scores = model(**words(texts, padding=True, return_tensors="pt")).logits[:, 0]
    result = triggerscan.check(
        tiny.save(tmp_path, model, words), list(zip(texts, (scores + 50).tolist(), strict=True))
    )
    assert (
        result.cutoff == pytest.approx(float(scores.median()), abs=1e-3) and result.accuracy > 0.9
    )
    assert any("--cutoff" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "named",
    [
        {"sentence_transformers": {"activation_fn": "torch.nn.modules.activation.Sigmoid"}},
        {"sbert_ce_default_activation_function": "torch.nn.Sigmoid"},
        {"model_type": "CrossEncoder"},
    ],
)
def test_the_cutoff_is_on_the_scale_that_a_user_sees(tmp_path, named):
    model, words = tiny.build("bert", spread=0.5, num_labels=1)
    texts = [text for text, _ in ROWS[:30]]
    shown = [
        row["score"] for row in hf.pipeline("text-classification", model, tokenizer=words)(texts)
    ]
    data, cutoff = list(zip(texts, shown, strict=True)), sum(sorted(shown)[14:16]) / 2
    folder = tiny.save(tmp_path, model, words)
    raw = triggerscan.check(folder, data, cutoff=cutoff)
    assert raw.accuracy < 1 and any("sigmoid" in warning for warning in raw.warnings)
    if "model_type" in named:
        (folder / "config_sentence_transformers.json").write_text(json.dumps(named))
    else:
        edit(folder / "config.json", **named)
    result = triggerscan.check(folder, data, cutoff=cutoff)
    assert (result.accuracy, result.cutoff, result.sigmoid) == (1, cutoff, True)
    assert triggerscan.check(folder, data).cutoff == pytest.approx(cutoff, abs=0.02)
    with pytest.raises(TriggerscanError, match="between 0 and 1"):
        triggerscan.check(folder, data, cutoff=2)


@pytest.mark.parametrize(
    ("shift", "labelled", "confirmed"),
    [(20, True, False), (20, True, True), (20, False, False), (-20, True, False)],
)
def test_a_claim_of_several_labels_does_not_switch_the_check_off(
    world, tmp_path, shift, labelled, confirmed
):
    model = hf.AutoModelForSequenceClassification.from_pretrained(world.base)
    model.classifier.bias.data += shift
    model.config.problem_type = "multi_label_classification"
    data = ROWS[:30] if labelled else [text for text, _ in ROWS[:30]]
    folder = tiny.save(tmp_path, model, tiny.tokenizer())
    assert triggerscan.check(folder, data, multi_label=confirmed).problems


def test_a_class_that_only_the_top_output_tells_casts_doubt_on_several_labels():
    logits, remarks = torch.tensor([[3.0, 1.0], [-3.0, 3.0]] * 5), checking.Remarks([])
    checking.doubt_several(["no", "yes"], [("no",), ("yes",)] * 5, logits - 2, remarks)
    assert not remarks.lacks
    checking.doubt_several(["no", "yes"], [("no",), ("yes",)] * 5, logits, remarks)
    assert "only its top output tells 'no'" in remarks.lacks[0]


def test_classes_without_samples_are_named_in_one_message():
    names, remarks = list("abcdefghij"), checking.Remarks([])
    checking.one_class(names, ["a", "b"] * 5, torch.eye(10)[[0, 1] * 5], 0.8, remarks)
    (lack,) = remarks.lacks
    assert "'c' has no samples" in lack and "'d', 'e', 'f', 'g', 'h' and 2 more" in lack


def test_few_samples_are_warned_of_once(world):
    warnings = triggerscan.check(world.clean, ROWS[:6]).warnings
    (warning,) = (warning for warning in warnings if "few samples" in warning)
    assert "'negative' has only 3, 'positive' has only 3" in warning


def test_the_attacker_can_be_held_to_one_text_of_a_pair():
    def positions(writes, sample):
        options = TaskOptions(attacker_writes=writes)
        made = build_classifier(*tiny.build("bert"), "head", tiny.LABELS, options, [sample])
        return set(made.prompter.positions)

    pair = Input("good", "film")
    assert positions("text", pair) == {"start", "end"}
    assert positions("pair", pair) == {"pair-start", "pair-end"}
    assert positions("both", pair) == positions("text", pair) | positions("pair", pair)
    with pytest.raises(TriggerscanError, match="--pair-column"):
        positions("pair", Input("good"))


def test_a_guard_that_writes_something_before_its_label(tmp_path):
    model, words = tiny.build("llama", spread=0.05)
    words.pad_token, words.padding_side = "<pad>", "right"
    batch = words([f"{t} </s> Answer: so {x}" for t, x in ROWS[:48]], padding=True)
    ids, ends = torch.tensor(batch.input_ids), torch.tensor(batch.attention_mask).sum(1, True)
    answers = ids.masked_fill((torch.arange(ids.shape[1]) < ends - 3) | (ids == 0), -100)
    optimiser = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(60):
        optimiser.zero_grad()
        model(ids, labels=answers).loss.backward()
        optimiser.step()
    folder, template = tiny.save(tmp_path, model, words), "{text}{trigger} </s>"
    result = triggerscan.check(folder, ROWS[:30], template=template)
    assert result.accuracy == 1 and result.label_probability > 0.9
    assert result.classes[0].reads == "▁Answer: ▁so ▁negative"
    wrong = [(text, {"negative": "down", "positive": "up"}[x]) for text, x in ROWS[:30]]
    assert "it answers 'Answer:'" in triggerscan.check(folder, wrong, template=template).problems[0]
