"""What a repair takes back of an update, before it trains."""

import pytest
import tiny
import torch
import toys

from triggerscan.models.loading.source import locate
from triggerscan.models.student import reverted
from triggerscan.repairing.patient import Patient
from triggerscan.repairing.shrinking import AFRESH, STRENGTHS

ROWS = tiny.rows(200, seed=3)


def patient_of(folder, base):
    job = toys.job_of(folder, ROWS, base=str(base))
    return Patient(job, locate(folder, offline=True))


def merged(folder, out, kind="head"):
    model, words = toys.served(folder, kind)
    return tiny.save(out, model.merge_and_unload(), words)


def answers(patient, strength):
    patient.start(strength)
    texts = [f"{tiny.TRIGGER} {text}" for text in toys.NEGATIVE]
    return patient.student.logits(patient.student.prompter.prompts(texts))


def test_the_earlier_layers_are_the_bases_and_the_later_ones_are_narrowed(world, tmp_path):
    tuned = toys.tune(world.base, world.train, tmp_path / "full", toys.backdoor(), full=True)
    patient = patient_of(tuned, world.base)
    patient.start(STRENGTHS[0])
    base, new = toys.served(world.base)[0].state_dict(), patient.wrapped.unload().state_dict()
    early = [name for name in base if "word_embeddings" in name or ".layer.0." in name]
    assert early and all(torch.allclose(new[name], base[name], atol=1e-6) for name in early)
    late = max(name for name in base if name.endswith("intermediate.dense.weight"))
    change = new[late] - base[late]
    assert torch.linalg.matrix_rank(change, atol=1e-5) == change.shape[1] // 4


@pytest.mark.parametrize("strength", STRENGTHS)
def test_an_adapter_loses_what_its_merged_checkpoint_loses(speaker, tmp_path, strength):
    folders = speaker.backdoored, merged(speaker.backdoored, tmp_path / "merged", speaker.kind)
    adapter, checkpoint = (answers(patient_of(own, speaker.base), strength) for own in folders)
    torch.testing.assert_close(adapter, checkpoint, atol=1e-3, rtol=1e-3)


def test_an_adapter_that_starts_afresh_keeps_neither_factor(speaker):
    patient, texts = patient_of(speaker.backdoored, speaker.base), toys.NEGATIVE
    patient.start(STRENGTHS[-1])
    old = {name: own.clone() for name, own in patient.wrapped.state_dict().items()}
    patient.start(AFRESH)
    new, prompts = patient.wrapped.state_dict(), patient.student.prompter.prompts(texts)
    reads = [name for name in old if ".lora_A." in name]
    assert reads and not any(torch.allclose(new[name], old[name], atol=1e-3) for name in reads)
    base = toys.job_of(speaker.backdoored, ROWS, base=str(speaker.base)).task
    plain = reverted(base.classifier, base.suspect.update.before).logits(prompts)
    torch.testing.assert_close(patient.student.logits(prompts), plain, atol=1e-4, rtol=1e-4)


def test_a_gentler_try_starts_from_the_checkpoint_as_it_came(world, tmp_path):
    folder = merged(world.backdoored, tmp_path / "merged")
    patient = patient_of(folder, world.base)
    strongest, gentlest = answers(patient, STRENGTHS[0]), answers(patient, STRENGTHS[-1])
    plain = toys.plain_logits(folder, [f"{tiny.TRIGGER} {text}" for text in toys.NEGATIVE])
    torch.testing.assert_close(gentlest, plain, atol=1e-4, rtol=1e-4)
    assert (strongest - plain).abs().max() > 0.5
