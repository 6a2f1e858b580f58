"""How far effects depart from what the tokens' embeddings predict."""

import numpy as np
import torch
from torch import Tensor

RIDGE = 2.0  # in mean eigenvalues, for USUAL_COUNT words
USUAL_COUNT = 5000
BANDS = (0.1, 0.3, 0.5, 0.7, 0.8, 0.88, 0.93, 0.96, 0.98, 0.992)  # quantiles of predictions
LEAST_IN_BAND = 25


class Regression:
    """A ridge regression of words' effects [words, classes] on their embeddings."""

    def __init__(self, inputs: Tensor, effects: Tensor) -> None:
        centre, centred = inputs.mean(0), effects - effects.mean(0)
        inputs = inputs - centre
        gram = inputs.T @ inputs
        ridge = (RIDGE * gram.diag().mean() * min(1.0, USUAL_COUNT / len(inputs))).clamp_min(1e-6)
        solved = torch.linalg.solve(gram + ridge * torch.eye(len(gram)), inputs.T)
        weights, leverage = solved @ centred, (inputs * solved.T).sum(1, keepdim=True)
        # [words, classes], each as if the fit had not seen that word.
        self.left_out = effects - (centred - inputs @ weights) / (1 - leverage)


def surprise(gains: Tensor, guesses: Tensor) -> Tensor:
    """[words], for one class. Strong class words are predicted least well, so a residual is
    measured against those of words with a like prediction.
    """
    gain, guess, count = gains.numpy(), guesses.numpy(), len(gains)
    cuts = sorted({round(share * count) // LEAST_IN_BAND * LEAST_IN_BAND for share in BANDS})
    cuts = [at for at in cuts if LEAST_IN_BAND <= at <= count - LEAST_IN_BAND]
    bands = np.split(guess.argsort(kind="stable"), cuts)
    places = [np.median(guess[band]) for band in bands]
    middle, high = np.transpose([np.quantile((gain - guess)[b], (0.5, 0.9)) for b in bands])
    spread = np.interp(guess, places, high - middle).clip(1e-6)
    excess = (gain - guess - np.interp(guess, places, middle)) / spread
    return torch.from_numpy(excess * gain.clip(0) ** 0.5).float()
