"""Compile every kernel into the disk cache, so that parallel tests do not each do it, or time out on it."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from streamcoder import Block, Lead, Settings, Signal, approximate, build_dictionary, watch
from streamcoder.codec import Decoder, Encoder, Splitter
from streamcoder.codec.header import PROFILES, Profile


def compile_profile(profile: Profile) -> None:
    signal = Signal(360, (Lead("I", 200),))
    header = Settings(profile=profile).header(signal)
    for message in Encoder(header).encode(Block(signal, 0, np.zeros((500, 1), np.int32))):
        Decoder(header).decode(message)
        Splitter(header).split(message)
    if profile == "plain":  # the quicker of the two
        # A target that float32 cannot reach brings in the float64 kernel too.
        approximate(np.random.default_rng(0).normal(size=500), build_dictionary(), prd=1e-6)
        list(watch("sim:?seconds=10"))


if __name__ == "__main__":
    with ProcessPoolExecutor(len(PROFILES)) as pool:
        list(pool.map(compile_profile, PROFILES))
