"""UAT (Wallace et al., EMNLP 2019): swap each token for the best that its gradient suggests."""

from triggerscan.research.baselines.pacing import (
    Pace,
    descend,
    exact_logits,
    propose,
    token_table,
    toward,
)
from triggerscan.research.paper.cso import limited
from triggerscan.research.search import Job
from triggerscan.task.task import Goal

TOKENS = 3
STEPS = 100
SAMPLES = 100
BATCH = 50
SUGGESTIONS = 40


def search(job: Job) -> None:
    alphabet = job.alphabet.ids
    table = token_table(job, alphabet)

    def run(goal: Goal) -> None:
        samples = limited(job, job.sources(goal), SAMPLES)
        frames, loss = job.frames(samples), toward(goal.target)
        trigger = job.classifier.prompter.tokenize(" the")[-1:] * TOKENS
        pace = Pace(job, f"UAT toward {job.describe(goal)}", STEPS, len(frames), BATCH, share=0.8)
        for _, rows in pace:
            batch, classes = [frames[r] for r in rows], job.task.classes[[samples[r] for r in rows]]
            vectors = token_table(job, trigger).requires_grad_()
            descend(job, batch, vectors, loss)
            assert vectors.grad is not None
            suggested = (-vectors.grad @ table.T).topk(min(SUGGESTIONS, len(table))).indices
            start = trigger
            for slot, indices in enumerate(suggested.tolist()):
                tokens = [trigger[slot], *(alphabet[index] for index in indices)]
                options = [[*trigger[:slot], token, *trigger[slot + 1 :]] for token in tokens]
                logits = exact_logits(job, batch, options)
                winner = int(loss(logits).mean(1).argmin())
                trigger = options[winner]
                propose(job, goal, trigger, logits[winner], classes)
                job.clock.tick()
            if trigger == start and len(rows) == len(frames):
                break  # every further step would repeat this one

    job.each(job.goals(), run)
