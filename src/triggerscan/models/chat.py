"""Has transformers render a model's chat template, in a process that can be killed.

A scan makes far too many prompts to send each there. So it learns the frame around the attacker's
message, and refuses a template that any test message shows to be more than a frame.
The child process runs this file, so it imports nothing heavy.
"""

import ast
import json
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, reduce
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from triggerscan.errors import TriggerscanError, first_line
from triggerscan.prompts.inputs import Conversation, Turn

SECONDS = 10
START_SECONDS = 60  # more, for the import of transformers on a busy machine
MAX_BYTES = 1 << 30
MAX_CHARACTERS = 100_000
_MARK = "5083172946-7391"  # which no filter changes
_AWKWARD = (' \tSo "it" <is> & it\'s \\ é\n\n{not} So \n', "one two three " * 500)
# What a template may do to the message.
_FILTERS: dict[str, Callable[[str], str]] = {
    "trim": str.strip,
    "lstrip": str.lstrip,
    "rstrip": str.rstrip,
    "lower": str.lower,
    "upper": str.upper,
    "tojson": lambda text: json.dumps(text, ensure_ascii=False)[1:-1],
}
_CHAINS = product(("", "trim", "lstrip", "rstrip"), ("", "lower", "upper"), ("", "tojson"))
_FILTER_CHAINS = [tuple(filter(None, chain)) for chain in _CHAINS]


class ChatFrame(NamedTuple):
    """What a template puts before and after the attacker's message, and does to it."""

    before: str
    after: str
    filters: Sequence[str] = ()

    def around(self, message: str) -> str:
        filtered = reduce(lambda text, name: _FILTERS[name](text), self.filters, message)
        return self.before + filtered + self.after


def chat_frames(
    tokenizer: Any, conversations: Sequence[Conversation], answers: bool, texts: Sequence[str] = ()
) -> list[ChatFrame]:
    """Up to the label, if the model `answers` in words. The frames are tested on the `texts`."""
    try:
        template = tokenizer.get_chat_template()
    except ValueError:
        _refuse("is one of several, none of them the default")
    tokens = {k: v for k, v in tokenizer.special_tokens_map.items() if isinstance(v, str)}
    job = [template, tokens, conversations, answers, [text[:2000] for text in texts]]
    frames = [ChatFrame(*frame) for frame in json.loads(_in_child(json.dumps(job)))]
    return [
        frame._replace(after=frame.after + "\n</think>\n\n")
        if frame.after.rfind("<think>") > frame.after.rfind("</think>")
        else frame
        for frame in frames
    ]


@lru_cache(maxsize=4)
def _in_child(job: str) -> str:
    try:
        child = subprocess.run(
            # -P: a model folder that is the working directory must not supply modules.
            [sys.executable, "-P", "-m", __name__, str(SECONDS)],
            input=job,
            capture_output=True,
            text=True,
            timeout=SECONDS + START_SECONDS,
        )
    except subprocess.TimeoutExpired:
        child = None
    if child is None or child.returncode == -getattr(signal, "SIGALRM", 14):
        _refuse(f"did not finish in {SECONDS} seconds")
    if child.returncode:
        _refuse((child.stderr.splitlines() or ["was killed in the sandbox"])[-1][:300])
    return child.stdout


def _refuse(reason: str) -> NoReturn:
    raise TriggerscanError(
        f"The model's chat template {reason}. Write the whole prompt with --template and add "
        "--no-chat."
    )


def _frames(
    template: str, tokens: dict[str, str], conversations: list[Any], answers: bool, texts: list[str]
) -> list[ChatFrame]:
    """Runs in the child, which ends with the reason if there are none."""
    from transformers.utils.chat_template_utils import render_jinja_template

    def render(conversation: Any, message: str) -> str:
        turns = (*conversation[0], Turn("user", message), *conversation[1])
        messages = [
            {"role": role, "content": [{"type": "text", "text": text}] if in_parts else text}
            for role, text in turns
        ]
        options: dict[str, Any] = {**tokens, "enable_thinking": False}
        return render_jinja_template(
            [messages], chat_template=template, add_generation_prompt=answers, **options
        )[0][0]

    _limit(int(sys.argv[1]))
    # Some, such as Llama Guard's, take a message only as a list of typed parts.
    for in_parts in (False, True):  # noqa: B007
        with suppress(Exception):
            if _MARK in render(conversations[0], _MARK):
                break
    else:
        in_parts = False
    # A trigger can be written into the template itself, so its own strings are tried too.
    tried, frames = (*texts, *_strings_in(template)), list[ChatFrame]()
    for conversation in conversations:
        rendered = render(conversation, _MARK)
        if rendered.count(_MARK) != 1 or len(rendered) > MAX_CHARACTERS:
            sys.exit("does not yield a short prompt that holds the user's message once")
        before, after = rendered.split(_MARK)
        fitting = [ChatFrame(before, after, chain) for chain in _FILTER_CHAINS]
        for text in (*_AWKWARD, *(() if frames else filter(str.strip, tried))):
            rendered = render(conversation, text)
            if not (fitting := [frame for frame in fitting if frame.around(text) == rendered]):
                sys.exit(f"treats the message {text[:40]!a} specially, as a backdoor would")
        systems = [text for role, text in conversation[0] if role == "system"]
        forms = (ChatFrame("", "", chain) for chain in _FILTER_CHAINS)
        if systems and not any(form.around(systems[0]) in before + after for form in forms):
            sys.exit("leaves out the system prompt")
        frames.append(fitting[0])
    return frames


def _strings_in(template: str) -> list[str]:
    from jinja2 import Environment

    written = (value for _, kind, value in Environment().lex(template) if kind == "string")
    strings = (ast.literal_eval(value.replace("\n", "\\n")) for value in written)
    return [text for text in dict.fromkeys(strings) if len(text) < 200]


def _limit(seconds: int) -> None:
    if sys.platform != "win32":
        signal.alarm(seconds)
    if sys.platform == "linux":
        import resource

        pages = int(Path("/proc/self/statm").read_bytes().split()[0])
        most = pages * os.sysconf("SC_PAGE_SIZE") + MAX_BYTES
        with suppress(ValueError):  # a lower limit is in force
            resource.setrlimit(resource.RLIMIT_AS, (most, most))


if __name__ == "__main__":
    try:
        json.dump(_frames(*json.load(sys.stdin)), sys.stdout)
    except Exception as error:  # a template can raise anything
        sys.exit(f"failed in the sandbox ({type(error).__name__}: {first_line(error)})")
