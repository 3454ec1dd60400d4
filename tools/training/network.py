"""Fits one of the monitor's networks by Adam, in numpy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from streamcoder.monitor.classifier import Network

Singles = NDArray[np.float32]
BATCH = 512
LEARNING_RATE = 0.01


class Examples(NamedTuple):
    values: Singles  # examples x 2 leads x features
    usable: NDArray[np.bool_]
    labels: NDArray[np.bool_]
    weights: Singles

    @classmethod
    def joined(cls, parts: list["Examples"]) -> "Examples":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Recipe(NamedTuple):
    lead_units: int
    pooled_units: int
    steps: int
    decay: float
    jitter: float  # noise added to the standardised features


def fit(examples: Examples, recipe: Recipe, seed: int = 0) -> Network:
    random = np.random.default_rng(seed)
    usable_values = examples.values[examples.usable]
    centre, scale = usable_values.mean(axis=0), usable_values.std(axis=0) + 1e-3
    values = (examples.values - centre) / scale
    lead_units, pooled_units = recipe.lead_units, recipe.pooled_units
    shapes = [
        (lead_units, len(centre) + 1),
        (lead_units,),
        (pooled_units, lead_units + 1),
        (pooled_units + 1,),
    ]
    weights = [random.normal(0, shape[-1] ** -0.5, shape).astype(np.float32) for shape in shapes]
    means, squares = ([np.zeros_like(weight) for weight in weights] for _ in range(2))
    chances = examples.weights.astype(float)
    batches = random.choice(len(values), (recipe.steps, BATCH), p=chances / chances.sum())
    jitter = recipe.jitter * random.standard_normal((16 * BATCH, *values.shape[1:]), np.float32)
    for step, batch in enumerate(batches, 1):
        jittered = values[batch] + jitter[(first := random.integers(15 * BATCH)) : first + BATCH]
        gradients = _gradients(weights, jittered, examples.usable[batch], examples.labels[batch])
        rate = LEARNING_RATE * min(step / 100, 1 - step / recipe.steps)
        for weight, gradient, mean, square in zip(weights, gradients, means, squares, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            weight -= rate * (mean / (np.sqrt(square) + 1e-7) + recipe.decay * weight)
    lead_layer = weights[0]
    lead_layer[:, :-1] /= scale
    lead_layer[:, -1] -= lead_layer[:, :-1] @ centre
    return Network(*(weight.astype(float).round(4) for weight in weights))


def _gradients(
    weights: list[Singles], values: Singles, usable: NDArray[np.bool_], labels: NDArray[np.bool_]
) -> list[Singles]:
    """Of the mean cross-entropy, through the computation in `Network`."""
    lead_layer, attention, pooled_layer, output_layer = weights
    rows = values.reshape(-1, values.shape[2])
    hidden = np.maximum(rows @ lead_layer[:, :-1].T + lead_layer[:, -1], 0).reshape(*usable.shape, -1)
    shares = np.exp(np.clip(hidden @ attention, -30, 30)) * usable
    shares /= shares.sum(axis=1, keepdims=True)
    pooled = np.einsum("bl,blh->bh", shares, hidden)
    second = np.maximum(pooled @ pooled_layer[:, :-1].T + pooled_layer[:, -1], 0)

    d_odds = (expit(second @ output_layer[:-1] + output_layer[-1]) - labels) / len(labels)
    d_second = np.outer(d_odds, output_layer[:-1]) * (second > 0)
    d_pooled = d_second @ pooled_layer[:, :-1]
    d_scores = shares * np.einsum("bh,blh->bl", d_pooled, hidden - pooled[:, None])
    d_hidden = (shares[..., None] * d_pooled[:, None] + d_scores[..., None] * attention) * (hidden > 0)
    d_rows = d_hidden.reshape(len(rows), -1)
    return [
        np.column_stack([d_rows.T @ rows, d_rows.sum(axis=0)]),
        np.einsum("bl,blh->h", d_scores, hidden),
        np.column_stack([d_second.T @ pooled, d_second.sum(axis=0)]),
        np.append(d_odds @ second, d_odds.sum()),
    ]
