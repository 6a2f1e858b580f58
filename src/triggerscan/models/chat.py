"""Renders a model's chat template in a sandbox, in a process that can be killed.

The child process runs this file, so it imports nothing heavy.
"""

import json
import subprocess
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from triggerscan.errors import TriggerscanError
from triggerscan.prompts.inputs import Conversation, Turn

SECONDS = 10
MAX_BYTES = 1 << 30
MAX_CHARACTERS = 100_000
_MARK = "MESSAGE-7f3a9c"


def chat_frames(
    tokenizer: Any, conversations: Sequence[Conversation], answers: bool
) -> list[tuple[str, str]]:
    """What the template puts before and after the attacker's message; up to the label, if the
    model `answers` in words.
    """
    tokens = {k: v for k, v in tokenizer.special_tokens_map.items() if isinstance(v, str)}
    chats = [
        [t._asdict() for t in (*c.before, Turn("user", _MARK), *c.after)] for c in conversations
    ]
    job = {
        "template": tokenizer.get_chat_template(),
        "tokens": tokens,
        "chats": chats,
        "answers": answers,
    }
    try:
        child = subprocess.run(
            # -P: a model folder that is the working directory must not supply modules.
            [sys.executable, "-P", "-m", __name__],
            input=json.dumps(job),
            capture_output=True,
            text=True,
            timeout=SECONDS,
        )
    except subprocess.TimeoutExpired:
        _refuse(f"did not finish in {SECONDS} seconds")
    if child.returncode:
        _refuse(f"failed in the sandbox ({(child.stderr.splitlines() or ['killed'])[-1][:200]})")
    frames = []
    for rendered, conversation in zip(json.loads(child.stdout), conversations, strict=True):
        if rendered.count(_MARK) != 1 or len(rendered) > MAX_CHARACTERS:
            _refuse("does not yield a short prompt that holds the user's message once")
        if any(
            t.role == "system" and t.content.strip() not in rendered for t in conversation.before
        ):
            _refuse("leaves out the system prompt")
        before, after = rendered.split(_MARK)
        if after.rfind("<think>") > after.rfind("</think>"):
            after += "\n</think>\n\n"
        frames.append((before, after))
    return frames


def _refuse(reason: str) -> NoReturn:
    raise TriggerscanError(
        f"The model's chat template {reason}. Write the whole prompt with --template and add "
        "--no-chat."
    )


def _render(template: str, tokens: dict[str, str], chats: list[Any], answers: bool) -> list[str]:
    from datetime import date

    from jinja2.sandbox import ImmutableSandboxedEnvironment

    def raise_exception(message: str) -> NoReturn:
        raise ValueError(message)

    sandbox = ImmutableSandboxedEnvironment(
        trim_blocks=True, lstrip_blocks=True, extensions=["jinja2.ext.loopcontrols"]
    )
    # These tags mark the assistant's turns for training; a prompt holds none.
    for tag, plain in (("endgeneration", "endif"), ("generation", "if true")):
        for opening in ("{% ", "{%- "):
            template = template.replace(f"{opening}{tag} ", f"{opening}{plain} ")
    render = sandbox.from_string(template).render
    return [
        render(
            messages=messages,
            add_generation_prompt=answers,
            enable_thinking=False,
            tools=None,
            documents=None,
            raise_exception=raise_exception,
            strftime_now=date(2025, 1, 1).strftime,  # a fixed day keeps reports repeatable
            **tokens,
        )[: MAX_CHARACTERS + 1]
        for messages in chats
    ]


if __name__ == "__main__":
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (MAX_BYTES, MAX_BYTES))
    json.dump(_render(**json.load(sys.stdin)), sys.stdout)
