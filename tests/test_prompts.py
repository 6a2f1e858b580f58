import pytest
import tiny
from hypothesis import given
from hypothesis import strategies as st

from triggerscan import TriggerscanError
from triggerscan.models.prompter import Prompter
from triggerscan.prompts.template import Template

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
    assert tokens.count("</s>") == 1 and "<s>" not in tokens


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
