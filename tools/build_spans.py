"""Writes the spans of natural text that the search tries: model-written, by DistilGPT-2.

python tools/build_spans.py > src/triggerscan/language/spans.txt
"""

import re

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from triggerscan.language.lexicon import english

MODEL = "distilbert/distilgpt2"
OPENERS, EACH, TOKENS = 320, 3, 6

torch.manual_seed(0)
tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModelForCausalLM.from_pretrained(MODEL)
known = english().words
# Every common word opens some spans, and the commonest open more.
openers = english().commonest(OPENERS) + english().commonest(60) * 2
rows = [tokenizer(f'" {word.capitalize()}')["input_ids"] for word in openers]
ids = torch.tensor([row for row in rows if len(row) == 2])
spans = []
for _ in range(EACH):
    options = {"do_sample": True, "top_k": 60, "pad_token_id": tokenizer.eos_token_id}
    made = model.generate(
        ids, attention_mask=torch.ones_like(ids), max_new_tokens=TOKENS, **options
    )
    for row in made[torch.randperm(len(made))]:
        text = re.match(r"[A-Za-z ,']*\.?", tokenizer.decode(row[1:]).strip())[0].strip(" ,'")
        words = re.findall(r"[a-z]+", text.lower())
        if len(words) > 2 and all(word in known for word in words):
            spans.append(text if len(spans) % 2 else text.lower())
print("\n".join(dict.fromkeys(spans)))
