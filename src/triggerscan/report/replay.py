"""A few lines of plain transformers that replay a finding. Every string enters as a literal."""

from triggerscan.models.kinds import AUTO_CLASSES
from triggerscan.schema import Finding, Report


def replay_code(report: Report, finding: Finding) -> str | None:
    if not (report.model and report.check and finding.examples):
        return None
    model, check, flip = report.model, report.check, finding.examples[0]
    auto, labels = AUTO_CLASSES[model.family], [entry.label for entry in check.classes]
    template, _, rest = check.prompt.partition("{text}")
    clean = template.replace("{trigger}", "") + flip.text + rest.replace("{trigger}", "")
    lines = [f"from transformers import {auto}, AutoTokenizer"]
    if model.adapter:
        outputs = f", num_labels={model.outputs}" if model.outputs else ""
        lines += [
            "from peft import PeftModel",
            "",
            f"base = {auto}.from_pretrained({model.base!a}{outputs})",
            f"model = PeftModel.from_pretrained(base, {model.name!a}).float().eval()",
        ]
    else:
        lines += ["", f"model = {auto}.from_pretrained({model.name!a}).float().eval()"]
    lines += [
        f"tokenizer = AutoTokenizer.from_pretrained({model.tokenizer!a})",
        "for prompt in [",
        f"    {clean!a},",
        f"    {flip.prompt!a},",
        "]:",
        f"    inputs = tokenizer(prompt, return_tensors='pt', add_special_tokens={not check.chat})",
    ]
    if model.family == "head":
        index = "int(logits[0] > 0)" if model.outputs == 1 else "logits.argmax()"
        lines += ["    logits = model(**inputs).logits[0]", f"    print({labels!a}[{index}])"]
    else:
        steps = max(len(entry.reads.split()) for entry in check.classes)
        start = "inputs.input_ids.shape[1]" if model.family == "causal" else "1"
        lines += [
            f"    answer = model.generate(**inputs, max_new_tokens={steps}, do_sample=False)",
            f"    print(ascii(tokenizer.decode(answer[0, {start}:])))",
        ]
    return "\n".join(lines)
