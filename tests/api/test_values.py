"""Public values travel to other processes, and take NumPy's scalars."""

import copy
import json
import multiprocessing
import pickle
import re
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import streamcoder
from streamcoder import (
    ArraySource,
    Block,
    Lead,
    Settings,
    Signal,
    Thresholds,
    approximate,
    build_dictionary,
    decode,
    encode,
    open_source,
    read,
    subscribe,
    watch,
)
from tests.stream.helpers import publishing, tape

SIM = "sim:?seconds=20"


def test_a_dictionary_and_open_files_work_in_a_spawned_process(tmp_path, real_ecg, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"a.{suffix}" for suffix in ("hea", "edf", "csv", "npy", "ecgz")]
    for name in names:
        decode(SIM, name)
    sources = [open_source(name, leads=[1], rate=360 if "npy" in name else None) for name in names]
    monkeypatch.chdir("/")
    dictionary = build_dictionary("CW3", 300, range(4, 7))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = pool.submit(approximate, real_ecg[:3000], dictionary).result()
        for source in sources:
            with source:
                assert np.allclose(pool.submit(read, source).result().samples, read(SIM).samples[:, 1:])
    assert np.array_equal(there.reconstruction, approximate(real_ecg[:3000], dictionary).reconstruction)


def test_every_public_value_pickles_and_copies(real_ecg):
    block, dictionary = read(SIM), build_dictionary()
    values = [block, block.signal, block.signal.leads[0], Settings(rms=5), Thresholds(), dictionary]
    values += [approximate(real_ecg[:500], dictionary), ArraySource(real_ecg[:9], 360), open_source(SIM)]
    values += [streamcoder.Annotation(5, label="N")]
    values += {type(finding): finding for finding in watch(SIM)}.values()
    kinds = [kind for name in streamcoder.__all__ if isinstance(kind := getattr(streamcoder, name), type)]
    values += [kind("why") for kind in kinds if issubclass(kind, Exception)]
    connections = {streamcoder.PushSource, streamcoder.Subscription, streamcoder.ArchiveReader}
    assert {kind for kind in kinds if not any(isinstance(value, kind) for value in values)} == connections
    for value in values:
        for again in (pickle.loads(pickle.dumps(value)), copy.deepcopy(value)):
            assert type(again) is type(value)
            if isinstance(value, streamcoder.Annotation):
                assert again == value
            else:
                np.testing.assert_equal(vars(again), vars(value))


def test_a_long_gap_stays_small_in_a_pickle():
    gap = Block.missing(read(SIM).signal, 5, 10**12, "away", "bed")
    again = pickle.loads(pickle.dumps(gap))
    assert (again.start, len(again), again.gap, again.stream) == (5, 10**12, "away", "bed")


def test_numpy_scalars_are_numbers():
    given = {
        "rms": np.float32(10),
        "max_error": np.int64(50),
        "segment": np.int32(250),
        "restart": np.float16(8),
    }
    given |= {"shift": np.float32(0.5), "cosines": np.uint8(4), "levels": np.arange(3, 6)}
    plain = Settings(rms=10, max_error=50, segment=250, restart=8, shift=0.5, cosines=4, levels=(3, 4, 5))
    assert Settings(**given) == plain
    source = open_source(SIM, leads=np.arange(2), rate=np.float32(360))
    assert encode(source, None, Settings(**given), workers=np.int64(1)) == encode(SIM, None, plain)
    assert len(read(SIM, np.float32(1), np.int64(3))) == 720
    assert build_dictionary(length=np.int64(500), shift=np.float32(0.25)) is build_dictionary()
    fast = [one.as_json() for one in watch(SIM, Thresholds(fast=np.int64(50), pause=np.float32(3)))]
    assert '"limit": 50' in json.dumps(fast)
    assert type(Signal(np.float32(360), (Lead("I", np.int16(200)),)).leads[0].gain) is int
    with publishing(3) as publisher:
        assert tape().matches(list(subscribe(publisher.endpoint, since=np.float32(0))), 0, 3)
    with pytest.raises(streamcoder.UsageError):
        Thresholds(pause=np.True_)


def test_a_block_is_a_source_that_keeps_its_scale_numbers_gaps_and_annotations():
    block = read(SIM, 5, 18)
    block.counts[100:200, 0] = streamcoder.MISSING
    block = replace(block, annotations=(streamcoder.Annotation(2000, label="N"),))
    again = read(encode(block, settings=Settings(max_error=20)))
    assert (again.start, again.end, again.annotations) == (1800, 6480, block.annotations)
    np.testing.assert_allclose(again.samples, block.samples, rtol=0, atol=0.020001)
    beats = [one.sample for one in watch(block) if isinstance(one, streamcoder.Beat)]
    assert len(beats) > 10 and min(beats) >= 1800


def test_large_values_print_in_a_line():
    archive = streamcoder.open_archive(encode(SIM))
    assert repr(archive).endswith(": 20 s of II, V1 at 360 Hz>")
    assert repr(read(SIM, 5)) == "<Block of 'sim': samples 1800 to 7200; 15 s of II, V1 at 360 Hz>"
    model = approximate(archive.read().counts[:, 0] + 1024, build_dictionary())
    assert re.fullmatch(r"<Approximation of 14 segments: sparsity ratio [\d.]+, PRD 0.5\d\d%>", repr(model))
