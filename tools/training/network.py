"""Fits one of the monitor's networks, with JAX and Optax."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from streamcoder.kernels.lanes import LANES
from streamcoder.monitor.classifier import STRIDE, Network
from tools.training.lessons import Examples

LEARNING_RATE = 0.008
CHUNK = 50  # steps that are compiled as one

Layers = list[Any]  # each (inputs + 1) x outputs, as in `Network`


class Recipe(NamedTuple):
    lead_units: int
    pooled_units: int
    steps: int
    decay: float
    jitter: float  # noise added to the standardised features
    batch: int = 512
    waveform: int = 0
    convolutions: Sequence[tuple[int, int]] = ()  # each one's taps and channels
    members: int = 3  # one alone differs much from seed to seed on a patient whom it has not met


def fit(examples: Examples, recipe: Recipe, unseen: Sequence[int] = ()) -> Network:
    """The features numbered in `unseen` get no weight."""
    members = [_fit_member(examples, recipe, unseen, seed) for seed in range(recipe.members)]
    blocks = [[_in_lanes(layer) for layer in layers] for layers in members]
    starts = np.cumsum([0, *map(len, blocks[0][:-1])])
    sizes = [(len(layer) - 1, layer.shape[1], start) for layer, start in zip(members[0], starts, strict=True)]
    weights = np.array([np.concatenate(member) for member in blocks], np.float32)
    return Network(weights, np.array(sizes, np.int64), recipe.waveform)


def _in_lanes(layer: Any) -> Any:
    padded = np.pad(layer, ((0, 0), (0, -layer.shape[1] % LANES)))
    return padded.reshape(len(layer), -1, LANES).swapaxes(0, 1).ravel()


def _fit_member(examples: Examples, recipe: Recipe, unseen: Sequence[int], seed: int) -> Layers:
    random, plain = np.random.default_rng(seed), examples.values.shape[2] - recipe.waveform
    some = random.integers(len(examples.values), size=20_000)
    sample = examples.values[some][examples.usable[some]].astype(np.float32)
    centre, scale = sample.mean(axis=0), 1 / (sample.std(axis=0) + 1e-3)
    centre[plain:], scale[plain:], scale[list(unseen)] = 0, 1, 0
    shapes = _shapes(recipe, plain, examples.allowed.shape[1])
    layers = [np.vstack([random.normal(0, shape[0] ** -0.5, shape), np.zeros(shape[1])]) for shape in shapes]
    layers = [jnp.asarray(layer, jnp.float32) for layer in layers]
    schedule = optax.warmup_cosine_decay_schedule(0, LEARNING_RATE, 100, recipe.steps)
    optimiser = optax.chain(
        optax.clip_by_global_norm(1), optax.adamw(schedule, b2=0.99, weight_decay=recipe.decay)
    )

    def step(carried: tuple[Layers, Any], batch: tuple[Any, ...]) -> tuple[tuple[Layers, Any], None]:
        layers, state = carried
        updates, state = optimiser.update(jax.grad(_loss)(layers, recipe, *batch), state, layers)
        return (optax.apply_updates(layers, updates), state), None

    run = jax.jit(lambda carried, batches: jax.lax.scan(step, carried, batches)[0])
    chances, carried = examples.weights.astype(float), (layers, optimiser.init(layers))
    noise = recipe.jitter * random.standard_normal((CHUNK, recipe.batch, 2, plain), np.float32)
    chunks = recipe.steps // CHUNK, CHUNK, recipe.batch
    for chosen in random.choice(len(chances), chunks, p=chances / chances.sum()):
        values = (examples.values[chosen] - centre) * scale
        values[..., :plain] += noise * (scale[:plain] > 0)
        values[..., plain:] *= random.choice(np.float32([-1, 1]), (*values.shape[:3], 1))
        carried = run(carried, (values, examples.usable[chosen], examples.allowed[chosen]))
    layers = [np.array(layer) for layer in carried[0]]
    layers[-4][:plain] *= scale[:plain, None]
    layers[-4][-1] -= centre[:plain] @ layers[-4][:plain]
    return layers


def _shapes(recipe: Recipe, plain: int, classes: int) -> list[tuple[int, int]]:
    shapes = [
        (taps * before, width) for (_, before), (taps, width) in pairwise([(0, 1), *recipe.convolutions])
    ]
    inputs = plain + (3 * shapes[-1][1] if shapes else 0)
    hidden, pooled = recipe.lead_units, recipe.pooled_units
    return [*shapes, (inputs, hidden), (hidden, 1), (hidden, pooled), (pooled, classes)]


def _dense(inputs: Any, layer: Any) -> Any:
    return inputs @ layer[:-1] + layer[-1]


def logits(layers: Layers, recipe: Recipe, values: Any, usable: Any) -> Any:
    """What `Network` computes, for examples x leads x features."""
    if recipe.waveform:
        signal = values[..., -recipe.waveform :].reshape(-1, recipe.waveform, 1)
        for layer, (taps, _) in zip(layers, recipe.convolutions, strict=False):
            length = (signal.shape[1] - taps) // STRIDE + 1
            strides = signal[:, : STRIDE * (length - 1) + taps].reshape(
                len(signal), -1, STRIDE * signal.shape[2]
            )
            patches = jnp.concatenate([strides[:, i : i + length] for i in range(taps // STRIDE)], axis=2)
            signal = jax.nn.relu(_dense(patches, layer))
        pooled = jnp.concatenate(
            [signal.mean(axis=1), signal.max(axis=1), signal[:, signal.shape[1] // 2]], axis=1
        )
        values = jnp.concatenate([values[..., : -recipe.waveform], pooled.reshape(*usable.shape, -1)], axis=2)
    hidden = jax.nn.relu(_dense(values, layers[-4]))
    attention = jax.nn.softmax(jnp.clip(_dense(hidden, layers[-3]), -30, 30), axis=1, where=usable[..., None])
    return _dense(jax.nn.relu(_dense((attention * hidden).sum(axis=1), layers[-2])), layers[-1])


def _loss(layers: Layers, recipe: Recipe, values: Any, usable: Any, allowed: Any) -> Any:
    """The cross-entropy of the set of classes that an example's label allows."""
    each = logits(layers, recipe, values, usable)
    return (jax.nn.logsumexp(each, axis=1) - jax.nn.logsumexp(each, axis=1, where=allowed)).mean()
