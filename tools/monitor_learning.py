"""Fits one of the monitor's networks by Adam, in numpy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from streamcoder.monitor.network import Network

Singles = NDArray[np.float32]
BATCH = 512
LEARNING_RATE = 0.01


class Examples(NamedTuple):
    values: Singles  # examples x 2 leads x clues
    heard: NDArray[np.bool_]
    labels: NDArray[np.bool_]
    weights: Singles

    @classmethod
    def joined(cls, parts: list["Examples"]) -> "Examples":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Recipe(NamedTuple):
    readings: int
    judgements: int
    steps: int
    decay: float
    jitter: float  # noise added to the standardised clues


def fit(examples: Examples, recipe: Recipe, seed: int = 0) -> Network:
    random = np.random.default_rng(seed)
    heard_values = examples.values[examples.heard]
    centre, scale = heard_values.mean(axis=0), heard_values.std(axis=0) + 1e-3
    values = (examples.values - centre) / scale
    readings, judgements = recipe.readings, recipe.judgements
    shapes = [(readings, len(centre) + 1), (readings,), (judgements, readings + 1), (judgements + 1,)]
    weights = [random.normal(0, shape[-1] ** -0.5, shape).astype(np.float32) for shape in shapes]
    means, squares = ([np.zeros_like(weight) for weight in weights] for _ in range(2))
    chances = examples.weights.astype(float)
    batches = random.choice(len(values), (recipe.steps, BATCH), p=chances / chances.sum())
    jitter = recipe.jitter * random.standard_normal((16 * BATCH, *values.shape[1:]), np.float32)
    for step, batch in enumerate(batches, 1):
        jittered = values[batch] + jitter[(first := random.integers(15 * BATCH)) : first + BATCH]
        gradients = _gradients(weights, jittered, examples.heard[batch], examples.labels[batch])
        rate = LEARNING_RATE * min(step / 100, 1 - step / recipe.steps)
        for weight, gradient, mean, square in zip(weights, gradients, means, squares, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            weight -= rate * (mean / (np.sqrt(square) + 1e-7) + recipe.decay * weight)
    reading = weights[0]
    reading[:, :-1] /= scale
    reading[:, -1] -= reading[:, :-1] @ centre
    return Network(*(weight.astype(float).round(4) for weight in weights))


def _gradients(
    weights: list[Singles], values: Singles, heard: NDArray[np.bool_], labels: NDArray[np.bool_]
) -> list[Singles]:
    """Of the mean cross-entropy, through the computation in `Network`."""
    reading, trust, judging, verdict = weights
    rows = values.reshape(-1, values.shape[2])
    hidden = np.maximum(rows @ reading[:, :-1].T + reading[:, -1], 0).reshape(*heard.shape, -1)
    shares = np.exp(np.clip(hidden @ trust, -30, 30)) * heard
    shares /= shares.sum(axis=1, keepdims=True)
    pooled = np.einsum("bl,blh->bh", shares, hidden)
    judged = np.maximum(pooled @ judging[:, :-1].T + judging[:, -1], 0)

    d_odds = (expit(judged @ verdict[:-1] + verdict[-1]) - labels) / len(labels)
    d_judged = np.outer(d_odds, verdict[:-1]) * (judged > 0)
    d_pooled = d_judged @ judging[:, :-1]
    d_scores = shares * np.einsum("bh,blh->bl", d_pooled, hidden - pooled[:, None])
    d_hidden = (shares[..., None] * d_pooled[:, None] + d_scores[..., None] * trust) * (hidden > 0)
    d_rows = d_hidden.reshape(len(rows), -1)
    return [
        np.column_stack([d_rows.T @ rows, d_rows.sum(axis=0)]),
        np.einsum("bl,blh->h", d_scores, hidden),
        np.column_stack([d_judged.T @ pooled, d_judged.sum(axis=0)]),
        np.append(d_odds @ judged, d_odds.sum()),
    ]
