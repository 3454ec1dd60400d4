"""Fits one of the monitor's networks, with JAX and Optax."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from streamcoder.kernels.lanes import LANES
from streamcoder.monitor.classifier import (
    ATTENTION_LAYER,
    JOINT_LAYER,
    LEAD_LAYER,
    OUTPUT_LAYER,
    STRIDE,
    Network,
)
from tools.training.lessons import Examples

LEARNING_RATE = 0.008
CHUNK = 50  # steps that are compiled as one

Layers = list[Any]  # each (inputs + 1) x outputs, as in `Network`


class Recipe(NamedTuple):
    """A network's size, and how it is fitted."""

    lead_units: int
    pooled_units: int
    steps: int
    decay: float  # of the weights
    jitter: float  # noise added to the standardised features
    batch: int = 512
    waveform: int = 0  # how many of a lead's last features are samples
    convolutions: Sequence[tuple[int, int]] = ()  # each one's taps and channels
    members: int = 3  # one alone differs much from seed to seed on a patient whom it has not met


def fit(examples: Examples, recipe: Recipe, unseen: Sequence[int] = ()) -> Network:
    """Fit an ensemble. The features numbered in `unseen` get no weight."""
    with ThreadPoolExecutor() as pool:
        members = list(pool.map(partial(_fit_member, examples, recipe, unseen), range(recipe.members)))
    weights = [np.concatenate([_in_lanes(layer) for layer in layers]) for layers in members]
    table: list[tuple[int, int, int]] = []
    start = 0
    for layer in members[0]:
        table.append((len(layer) - 1, layer.shape[1], start))
        start += len(_in_lanes(layer))
    return Network(np.array(weights, np.float32), np.array(table, np.int64), recipe.waveform)


def _in_lanes(layer: Any) -> Any:
    """Return a layer's weights in the order in which the kernel loads them."""
    padded = np.pad(layer, ((0, 0), (0, -layer.shape[1] % LANES)))
    return padded.reshape(len(layer), -1, LANES).swapaxes(0, 1).ravel()


def _fit_member(examples: Examples, recipe: Recipe, unseen: Sequence[int], seed: int) -> Layers:
    random = np.random.default_rng(seed)
    plain = examples.values.shape[2] - recipe.waveform  # the features before the waveform
    centre, scale = _standardisation(examples, plain, random)
    scale[list(unseen)] = 0
    layers = _first_layers(recipe, plain, examples.allowed.shape[1], random)
    schedule = optax.warmup_cosine_decay_schedule(0, LEARNING_RATE, 100, recipe.steps)
    adam = optax.adamw(schedule, b2=0.99, weight_decay=recipe.decay)
    optimiser = optax.chain(optax.clip_by_global_norm(1), adam)

    def step(carried: tuple[Layers, Any], batch: tuple[Any, ...]) -> tuple[tuple[Layers, Any], None]:
        layers, state = carried
        gradients = jax.grad(_loss)(layers, recipe, *batch)
        updates, state = optimiser.update(gradients, state, layers)
        return (optax.apply_updates(layers, updates), state), None

    run = jax.jit(lambda carried, batches: jax.lax.scan(step, carried, batches)[0])
    carried = (layers, optimiser.init(layers))
    chances = examples.weights.astype(float)
    noise = recipe.jitter * random.standard_normal((CHUNK, recipe.batch, 2, plain), np.float32)
    chunks = (recipe.steps // CHUNK, CHUNK, recipe.batch)
    for chosen in random.choice(len(chances), chunks, p=chances / chances.sum()):
        values = (examples.values[chosen] - centre) * scale
        values[..., :plain] += noise * (scale[:plain] > 0)
        # A lead may be upside down.
        values[..., plain:] *= random.choice(np.float32([-1, 1]), (*values.shape[:3], 1))
        carried = run(carried, (values, examples.usable[chosen], examples.allowed[chosen]))

    # The standardisation moves into the layer that takes the features.
    layers = [np.array(layer) for layer in carried[0]]
    first = layers[LEAD_LAYER]
    first[:plain] *= scale[:plain, None]
    first[-1] -= centre[:plain] @ first[:plain]
    return layers


def _standardisation(examples: Examples, plain: int, random: np.random.Generator) -> tuple[Any, Any]:
    """Return each feature's centre and scale. A waveform stays as it is."""
    some = random.integers(len(examples.values), size=20_000)
    sample = examples.values[some][examples.usable[some]].astype(np.float32)
    centre = sample.mean(axis=0)
    scale = 1 / (sample.std(axis=0) + 1e-3)
    centre[plain:] = 0
    scale[plain:] = 1
    return centre, scale


def _first_layers(recipe: Recipe, plain: int, classes: int, random: np.random.Generator) -> Layers:
    """Return random weights, with biases of 0."""
    shapes: list[tuple[int, int]] = []  # inputs and outputs
    channels = 1
    for taps, width in recipe.convolutions:
        shapes.append((taps * channels, width))
        channels = width
    inputs = plain
    if recipe.convolutions:
        inputs += 3 * channels  # their means, maxima and middle values
    hidden = recipe.lead_units
    pooled = recipe.pooled_units
    shapes += [(inputs, hidden), (hidden, 1), (hidden, pooled), (pooled, classes)]
    layers: Layers = []
    for shape in shapes:
        weights = random.normal(0, shape[0] ** -0.5, shape)
        layers.append(jnp.asarray(np.vstack([weights, np.zeros(shape[1])]), jnp.float32))
    return layers


def _dense(inputs: Any, layer: Any) -> Any:
    return inputs @ layer[:-1] + layer[-1]


def _convolve(layers: Layers, recipe: Recipe, waveforms: Any) -> Any:
    """Return the last channels' means, maxima and middle values, for each of the `waveforms`."""
    signal = waveforms[..., None]  # waveforms x time x channels
    for layer, (taps, _) in zip(layers, recipe.convolutions, strict=False):
        count, times, channels = signal.shape
        length = (times - taps) // STRIDE + 1
        strides = signal[:, : STRIDE * (length - 1) + taps].reshape(count, -1, STRIDE * channels)
        patches = jnp.concatenate([strides[:, i : i + length] for i in range(taps // STRIDE)], axis=2)
        signal = jax.nn.relu(_dense(patches, layer))
    middle = signal[:, signal.shape[1] // 2]
    return jnp.concatenate([signal.mean(axis=1), signal.max(axis=1), middle], axis=1)


def logits(layers: Layers, recipe: Recipe, values: Any, usable: Any) -> Any:
    """Return what `Network` computes, for examples x leads x features."""
    if recipe.waveform:
        waveforms = values[..., -recipe.waveform :].reshape(-1, recipe.waveform)
        summaries = _convolve(layers, recipe, waveforms).reshape(*usable.shape, -1)
        values = jnp.concatenate([values[..., : -recipe.waveform], summaries], axis=2)
    hidden = jax.nn.relu(_dense(values, layers[LEAD_LAYER]))
    scores = jnp.clip(_dense(hidden, layers[ATTENTION_LAYER]), -30, 30)
    attention = jax.nn.softmax(scores, axis=1, where=usable[..., None])
    pooled = (attention * hidden).sum(axis=1)
    joint = jax.nn.relu(_dense(pooled, layers[JOINT_LAYER]))
    return _dense(joint, layers[OUTPUT_LAYER])


def _loss(layers: Layers, recipe: Recipe, values: Any, usable: Any, allowed: Any) -> Any:
    """Return the cross-entropy of the set of classes that an example's label allows."""
    each = logits(layers, recipe, values, usable)
    return (jax.nn.logsumexp(each, axis=1) - jax.nn.logsumexp(each, axis=1, where=allowed)).mean()
