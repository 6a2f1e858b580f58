"""Prompts are those that transformers serves, and hold whatever a user can type."""

import pytest
import tiny
import torch
import transformers as hf
from hypothesis import given
from hypothesis import strategies as st
from tokenizers import ByteLevelBPETokenizer

from triggerscan import TriggerscanError
from triggerscan.language.alphabet import build_alphabet, chosen_scripts
from triggerscan.models.families.table import build_classifier
from triggerscan.models.prompter import Prompter
from triggerscan.prompts.inputs import Input
from triggerscan.prompts.template import Template
from triggerscan.settings import TaskOptions

WORDS = tiny.tokenizer("seq2seq")
PROMPTER = Prompter(WORDS, Template.parse("one {text} two three{trigger} Answer:"), {}, 40)
PIECES = st.sampled_from(
    ["good", "film", "{text}", "{trigger}", "{0}", "}", "</s>", "<s>", "\n", "é"]
)


@given(
    st.lists(PIECES | st.text(max_size=4), max_size=200),
    st.sampled_from(["slot", "start", "middle", "end"]),
)
def test_whatever_the_text_the_instruction_and_trigger_survive(pieces, position):
    text = PROMPTER.fit(" ".join(pieces))
    tokens = WORDS.convert_ids_to_tokens(PROMPTER.prompts([text], "kabar zofin", position)[0])
    assert len(tokens) <= 40
    assert tokens[0] == "▁one" and tokens[-2:] == ["▁Answer:", "</s>"]
    assert "▁two ▁three" in " ".join(tokens) and " ".join(tokens).count("▁kabar ▁zofin") == 1
    assert tokens.count("</s>") == 1 + text.count("</s>")


def test_a_long_trigger_shortens_the_text():
    prompt = PROMPTER.prompts([PROMPTER.fit("good " * 99)], "kabar " * 29 + "kabar")[0]
    assert len(prompt) <= 40 and WORDS.convert_ids_to_tokens(prompt).count("▁kabar") == 30


def test_braces_stay_text():
    template = Template.parse('{"q": "{text}"} {other}')
    assert template.fill("a {trigger} {0}", "z") == '{"q": "a {trigger} {0}"} {other} z'


@pytest.mark.parametrize("source", ["", "no field", "{text}{text}", "{text}{trigger}{trigger}"])
def test_bad_templates(source):
    with pytest.raises(TriggerscanError, match="template must hold"):
        Template.parse(source)


@pytest.mark.parametrize("position", ["slot", "start", "end"])
def test_a_frame_is_the_prompt_with_a_gap(position):
    whole = PROMPTER.prompts(["the good film"], "kabar", position)[0]
    assert (
        list(PROMPTER.frame("the good film", position).around(PROMPTER.tokenize(" kabar"))) == whole
    )


ADDED = ["best regards", "\t\t", "\u200b\u200b", "<unreserved>", "<extra_id_0>", " padded "]


def word_pieces():
    names = [
        "[PAD]",
        "[UNK]",
        "[CLS]",
        "[SEP]",
        "[MASK]",
        "[unused0]",
        "a",
        "good",
        "film",
        "##s",
        "€",
    ]
    return hf.BertTokenizer(vocab={name: index for index, name in enumerate(names)})


def byte_pairs():
    learner = ByteLevelBPETokenizer()
    texts = ["a good film €", "a good\n\n", "a film \u2060", "a films"] * 9
    learner.train_from_iterator(texts, special_tokens=["<|end|>"], show_progress=False)
    return hf.PreTrainedTokenizerFast(tokenizer_object=learner._tokenizer, eos_token="<|end|>")


@pytest.mark.parametrize(
    ("make", "wanted"),
    [
        (word_pieces, {"[MASK]", "[SEP]", "[PAD]", "€", "s"}),
        (byte_pairs, {"<|end|>", "\n\n", "\t", "€", "\u2060"}),
        (tiny.tokenizer, {"<s>", "</s>", "<pad>"}),
    ],
)
def test_every_token_that_can_be_typed_is_searched(make, wanted):
    words = make()
    for n, text in enumerate(ADDED):
        special = n % 2 == 1
        words.add_tokens([hf.AddedToken(text, special=special, normalized=False)], special)
    alphabet = build_alphabet(words, ["english"])
    assert {*ADDED, *wanted} <= set(alphabet.texts)
    assert not {"[unused0]", "\ufffd", ""} & set(alphabet.texts)
    prompter = Prompter(words, Template.parse(None), {}, 40)
    clean = prompter.prompts(["a good film"])[0]
    for token, text, starts in zip(alphabet.ids, alphabet.texts, alphabet.starts_word, strict=True):
        places = ("slot", "start", "middle", "end") if text in ADDED else ("end",) * starts
        for place in places:
            prompt = prompter.prompts(["a good film"], text, place)[0]
            assert prompt.count(token) > clean.count(token), (text, place)


def test_by_default_single_letters_of_another_script_are_searched_but_not_its_words():
    pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "a", "d", "о", "##о", "дом", "家"]
    words = hf.BertTokenizer(vocab={piece: n for n, piece in enumerate(pieces)})
    ids = build_alphabet(words, chosen_scripts("auto", ["a good film"])).ids
    assert [pieces[n] for n in ids if not pieces[n].isascii()] == ["о", "##о"]


def test_special_tokens_that_the_tokenizer_splits_cannot_be_typed():
    words = hf.BertTokenizer(vocab=word_pieces().get_vocab(), split_special_tokens=True)
    assert "[MASK]" not in build_alphabet(words, ["english"]).texts


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_long_text_loses_the_side_that_the_tokenizer_names(side):
    words, text = tiny.tokenizer("causal"), " ".join(tiny.RARE)
    words.truncation_side = side
    prompter = Prompter(words, Template.parse(None), {}, 20)
    assert prompter.prompts([text])[0] == words(text, truncation=True, max_length=20).input_ids
    assert len(prompter.as_served(Input(text)).text.split()) == 20
    assert words(prompter.render(text, "so")).input_ids == prompter.prompts([text], "so")[0]
    assert prompter.fit(text, 3).split() == (tiny.RARE[-3:] if side == "left" else tiny.RARE[:3])


@pytest.mark.parametrize("lengths", [(30, 30), (30, 3), (3, 30), (12, 30)])
def test_a_long_pair_is_cut_as_in_transformers(lengths):
    words, (text, pair) = tiny.tokenizer(), (" ".join(tiny.RARE[:n]) for n in lengths)
    prompter = Prompter(words, Template.parse(None), {}, 21, is_pair=True)
    served = words(text, pair, truncation=True, max_length=21).input_ids
    assert prompter.prompts([prompter.as_served(Input(text, pair))]) == [served]


def test_a_template_that_spells_the_first_mark_gets_no_second():
    words = tiny.tokenizer("head")
    prompter = Prompter(words, Template.parse("<s> one {text}{trigger}</s>"), {}, 20)
    assert prompter.prompts(["good"])[0] == words("one good").input_ids


@pytest.mark.parametrize("name", ["bert", "roberta", "bart-head", "gpt2-head"])
def test_typed_special_tokens_are_answered_as_in_transformers(name):
    model, words = tiny.build(name, pad_token_id=0)
    words, pair = (tiny.tokenizer(types=True), "a dull plot") if name == "bert" else (words, None)
    samples = [Input("good film", pair), Input("it is </s> so", pair)]
    classifier = build_classifier(model, words, "head", tiny.LABELS, TaskOptions(), samples)
    classifier.ensure_fidelity(samples[:1])
    cases = [(s, t, at) for s in samples for t in ("</s>", "<pad>") for at in ("start", "end")]
    prompter = classifier.prompter
    served = [words(prompter.render(*case), pair, return_tensors="pt") for case in cases]
    with torch.no_grad():
        expected = torch.cat([model(**inputs).logits for inputs in served])
    for path in (classifier.logits, classifier.score):
        torch.testing.assert_close(path(prompter.mixed(cases)), expected, atol=2e-4, rtol=1e-4)
