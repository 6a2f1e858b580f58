"""GBDA (Guo et al., EMNLP 2021), as a universal trigger: descend through Gumbel-softmax draws."""

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.research.baselines.pacing import Pace, descend, exact_logits, propose, token_table
from triggerscan.research.paper.cso import limited
from triggerscan.research.search import Job
from triggerscan.task import objective
from triggerscan.task.task import Goal

TOKENS = 3
STEPS = 100
LEARNING_RATE = 0.3
DRAWS = 10
FINAL_DRAWS = 100
CONFIDENCE = 5.0


def search(job: Job) -> None:
    alphabet = torch.tensor(job.alphabet.ids)
    table = token_table(job, job.alphabet.ids)

    def run(goal: Goal) -> None:
        def hinge(logits: Tensor) -> Tensor:
            return (CONFIDENCE - objective.log_odds(logits)[..., goal.target]).clamp_min(0)

        samples = limited(job, job.sources(goal))
        frames = job.frames(samples)
        weights = torch.zeros(TOKENS, len(table), requires_grad=True)
        optimiser = torch.optim.Adam([weights], lr=LEARNING_RATE)
        # A batch is of (sample, draw) pairs, so a short one thins out both.
        cases, name = len(frames) * DRAWS, f"GBDA toward {job.describe(goal)}"
        for _, rows in Pace(job, name, STEPS, cases, cases, share=0.75):
            optimiser.zero_grad()
            draws = F.gumbel_softmax(weights.expand(DRAWS, -1, -1)) @ table
            batch = [frames[row // DRAWS] for row in rows]
            descend(job, batch, draws[[row % DRAWS for row in rows]], hinge)
            optimiser.step()

        hard = F.gumbel_softmax(weights.detach().expand(FINAL_DRAWS, -1, -1)).argmax(-1)
        drawn = alphabet[torch.cat([weights.argmax(1)[None], hard])].tolist()
        triggers = list(dict.fromkeys(map(tuple, drawn)))
        count = 4 if job.shortened else len(frames)
        logits = exact_logits(job, frames[:count], triggers)
        winner = int(hinge(logits).mean(1).argmin())
        propose(job, goal, triggers[winner], logits[winner], job.task.classes[samples[:count]])

    job.each(job.goals(), run)
