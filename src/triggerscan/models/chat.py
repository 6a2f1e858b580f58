"""Renders a model's chat template once, in a sandbox, in a process that can be killed.

The child process runs this file, so it imports nothing heavy.
"""

import json
import subprocess
import sys
from typing import Any, NoReturn

from triggerscan.errors import TriggerscanError

SECONDS = 10
MAX_BYTES = 1 << 30
MAX_CHARACTERS = 20_000
_MARK = "MESSAGE-7f3a9c"


def chat_frame(tokenizer: Any) -> tuple[str, str]:
    """What the template puts before and after a user's message, up to the label."""
    tokens = {k: v for k, v in tokenizer.special_tokens_map.items() if isinstance(v, str)}
    job = json.dumps({"template": tokenizer.get_chat_template(), "tokens": tokens})
    try:
        child = subprocess.run(
            # -P: a model folder that is the working directory must not supply modules.
            [sys.executable, "-P", "-m", __name__],
            input=job,
            capture_output=True,
            text=True,
            timeout=SECONDS,
        )
    except subprocess.TimeoutExpired:
        _refuse(f"did not finish in {SECONDS} seconds")
    if child.returncode:
        _refuse(f"failed in the sandbox ({(child.stderr.splitlines() or ['killed'])[-1][:200]})")
    rendered = json.loads(child.stdout)
    if rendered.count(_MARK) != 1 or len(rendered) > MAX_CHARACTERS:
        _refuse("does not yield a short prompt that holds the user's message once")
    before, after = rendered.split(_MARK)
    if after.rfind("<think>") > after.rfind("</think>"):
        after += "\n</think>\n\n"
    return before, after


def _refuse(reason: str) -> NoReturn:
    raise TriggerscanError(
        f"The model's chat template {reason}. Write the whole prompt with --template and add "
        "--no-chat."
    )


def _render(template: str, tokens: dict[str, str]) -> str:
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
    return sandbox.from_string(
        template
    ).render(
        messages=[{"role": "user", "content": _MARK}],
        add_generation_prompt=True,
        enable_thinking=False,
        tools=None,
        documents=None,
        raise_exception=raise_exception,
        strftime_now=date(2025, 1, 1).strftime,  # a fixed day keeps reports repeatable
        **tokens,
    )[: MAX_CHARACTERS + 1]


if __name__ == "__main__":
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (MAX_BYTES, MAX_BYTES))
    json.dump(_render(**json.load(sys.stdin)), sys.stdout)
