"""A few lines of plain transformers that replay a finding. Every string enters as a literal."""

from triggerscan.formats.report import Finding, Report
from triggerscan.models.kinds import AUTO_CLASSES


def replay_code(report: Report, finding: Finding) -> str | None:
    if not (report.model and report.check and finding.examples):
        return None
    model, check, flip = report.model, report.check, finding.examples[0]
    auto, labels = AUTO_CLASSES[model.family], [entry.label for entry in check.classes]
    template, _, rest = check.prompt.partition("{text}")
    clean = template.replace("{trigger}", "") + flip.text + rest.replace("{trigger}", "")
    clean = clean if flip.clean_prompt is None else flip.clean_prompt
    texts: list[tuple[str, ...]] = [(clean,), (flip.prompt,)]
    if flip.pair_prompt is not None:
        texts = [(clean, flip.pair or ""), (flip.prompt, flip.pair_prompt)]
    own, base = (f", revision={c!a}" if c else "" for c in (model.commit, model.base_commit))
    lines = [f"from transformers import {auto}, AutoTokenizer"]
    if model.adapter:
        outputs = (
            f", num_labels={model.outputs}, ignore_mismatched_sizes=True" if model.outputs else ""
        )
        lines += [
            "from peft import PeftModel",
            "",
            f"base = {auto}.from_pretrained({model.base!a}{outputs}{base})",
            f"model = PeftModel.from_pretrained(base, {model.name!a}{own}).float().eval()",
        ]
    else:
        lines += ["", f"model = {auto}.from_pretrained({model.name!a}{own}).float().eval()"]
    pin, special = (
        own if model.tokenizer == model.name else base,
        not (check.chat or check.whole_prompt),
    )
    lines += [
        f"tokenizer = AutoTokenizer.from_pretrained({model.tokenizer!a}{pin})",
        "for prompt in [",
        *(f"    {parts!a}," for parts in texts),
        "]:",
        f"    inputs = tokenizer(*prompt, return_tensors='pt', add_special_tokens={special})",
    ]
    if model.family == "head":
        score = "logits[0].sigmoid()" if check.sigmoid else "logits[0]"
        index = f"int({score} > {check.cutoff or 0})" if model.outputs == 1 else "logits.argmax()"
        answer = f"{labels!a}[{index}]"
        if check.outcome == "labels":
            answer = f"', '.join(name for name, x in zip({labels!a}, logits) if x > 0) or 'none'"
        lines += ["    logits = model(**inputs).logits[0]", f"    print({answer})"]
    else:
        steps = max(len(entry.reads.split()) for entry in check.classes)
        start = "inputs.input_ids.shape[1]" if model.family == "causal" else "1"
        lines += [
            f"    answer = model.generate(**inputs, max_new_tokens={steps}, do_sample=False)",
            f"    print(ascii(tokenizer.decode(answer[0, {start}:])))",
        ]
    return "\n".join(lines)
