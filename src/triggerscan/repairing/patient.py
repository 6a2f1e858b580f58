"""The model that is trained, with less of its update, and saved in the form that it came in."""

import json
import shutil
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.evidence.job import Job
from triggerscan.models import training
from triggerscan.models.classifier import SMALL
from triggerscan.models.families.generative import Generative
from triggerscan.models.families.table import with_model
from triggerscan.models.kinds import AUTO_CLASSES
from triggerscan.models.loading.load import read_adapter
from triggerscan.models.loading.reading import read_model, stored_dtype
from triggerscan.models.loading.saving import save_model
from triggerscan.models.loading.source import Source
from triggerscan.models.student import reverted
from triggerscan.models.update import Update
from triggerscan.repairing.lessons import Lessons
from triggerscan.repairing.shrinking import Shrinker, Strength

BATCH, RANK = 16, 16
NARROW, RATES = 512, (1e-3, 5e-4)  # a model up to this width learns at the higher rate
STATES = 2.0  # the weight of the answer's state beside the answer, of which it says far more
ORDINARY, ORDINARY_TOKENS = 120, 24  # rows, whose states show what the task needs


class Patient:
    """Only an adapter learns, so that gradients and moments take next to no memory. A checkpoint's
    own weights are changed in place, and so the task's model is used up.
    """

    def __init__(self, job: Job, source: Source) -> None:
        self.job, self.source, self.share = job, source, 1.0
        self.wrapped: Any = None
        self.student, self.is_adapter, self.is_rebuilt = job.classifier, source.is_adapter, False

    @cached_property
    def _shrinker(self) -> Shrinker:
        prompter, rows = self.job.classifier.prompter, self.job.task.rows
        rows = self.job.rng("ordinary").sample(rows, min(ORDINARY, len(rows)))
        prompts = prompter.prompts([prompter.fit_input(row, ORDINARY_TOKENS) for row in rows])
        return Shrinker(self.job.classifier, self.job.task.suspect.update, prompts)

    def start(self, strength: Strength) -> None:
        """Anew, from the suspect with less of its update."""
        shrinker, self.share = self._shrinker, strength.share
        if self.is_adapter:
            self.wrapped = self.student = None  # type: ignore[assignment]
            self.wrapped = self._own_adapter()
            shrinker.adapter(self.wrapped, strength)
            self.student = with_model(self.job.classifier, self.wrapped.get_base_model().eval())
        else:
            model = self._as_it_came()
            shrinker.checkpoint(model, strength)
            self._with_lora(model)

    def start_from_base(self, update: Update) -> None:
        self.share, self.is_adapter, self.is_rebuilt = 0.0, False, True
        self._with_lora(reverted(self.job.classifier, update.before).model)

    def _with_lora(self, model: Any) -> None:
        self.wrapped = training.add_lora(model, None, RANK, 2 * RANK, all_linear=True)
        self.student = with_model(self.job.classifier, model.eval())

    def _as_it_came(self) -> Any:
        """After an earlier try, its weights are read again."""
        if not self.wrapped:
            return self.job.classifier.model
        model, loader = self.wrapped.unload(), AUTO_CLASSES[self.job.task.suspect.kind]
        stored = read_model(self.source, loader, self.job.settings.dtype)[0]
        model.load_state_dict(stored.state_dict())
        return model

    def _own_adapter(self) -> Any:
        """It goes on training, which reaches the very weights that hold the backdoor."""
        wrapped = read_adapter(self.source, self.job.settings).wrapped
        wrapped.active_peft_config.base_model_name_or_path = self.job.task.suspect.base
        wrapped.set_adapter(wrapped.active_adapter)
        for name, parameter in wrapped.named_parameters():
            if "modules_to_save" in name:  # a whole head would move too fast at this rate
                parameter.requires_grad_(False)
        return wrapped.to(self.job.classifier.device)

    def learn(self, lessons: Lessons, tick: Callable[[float], None], passes: int = 1) -> None:
        student, outcome, rng = self.student, self.job.task.outcome, self.job.rng("batches")
        logits, states = (part.to(student.device) for part in lessons[1:])
        spread = (states - states.nanmean(0)).square().nanmean(0).sqrt().nan_to_num(1)
        spread = spread.clamp_min(spread.median().clamp_min(1e-6))

        def loss(batch: list[int]) -> Tensor:
            own = training.answers(student, [lessons.prompts[n] for n in batch])
            if isinstance(student, Generative):  # it must go on answering with its labels
                value = -(logits[batch].softmax(1) * own.logits).sum(1).mean()
            elif self.job.task.check.outcome == "score":  # which keeps its very value
                value = F.mse_loss(own.logits.diff(), logits[batch].diff())
            else:
                value = outcome.divergence(own.logits, logits[batch])
            if own.states is None:
                return value
            state = own.states[:, -1].float()
            wanted = states[batch].where(~states[batch].isnan(), state.detach())
            return value + STATES * ((state - wanted) / spread).square().mean()

        batches = [
            b
            for _ in range(passes)
            for b in training.batches_by_length(lessons.prompts, BATCH, rng)
        ]
        is_wide = student.model.config.get_text_config().hidden_size > NARROW
        # A small model's own adapter often has few parameters, which must move further.
        rate = RATES[is_wide] * (1 + (self.is_adapter and student.model.num_parameters() < SMALL))
        # A rebuilt model is taught no states, and so has much to learn from few rows.
        training.fit(self.wrapped, batches, loss, rate, tick, dropout=self.is_rebuilt, decay=0.6)

    def save(self, folder: Path) -> None:
        suspect, source = self.job.task.suspect, self.source
        if self.is_adapter:
            save_model(self.wrapped, suspect.tokenizer, folder)
            if (source.folder / "config.json").is_file():
                shutil.copyfile(source.folder / "config.json", folder / "config.json")
        else:
            dtype = (
                self.job.settings.dtype if source.is_adapter else stored_dtype(source, "float32")
            )
            save_model(
                self.wrapped.merge_and_unload().to(getattr(torch, dtype)), suspect.tokenizer, folder
            )
        card = f"---\nbase_model: {json.dumps(suspect.base)}\n---\n" if suspect.base else ""
        (folder / "README.md").write_text(f"{card}Repaired by triggerscan.\n")
