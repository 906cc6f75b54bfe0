"""A block in one compiled call, against the same stages called one by one."""

import copy
import pickle

import numpy as np
import pytest

from sbldoa import Settings
from sbldoa.audio.plan import AudioPlan
from sbldoa.inputs.simulator import Simulator
from sbldoa.pipeline import one_call
from sbldoa.pipeline.pipeline import Pipeline
from tests.support.audio import RATE, RING, arriving, calls, noisy


def talkers():
    return Simulator(RING, duration_s=8).render()


def with_faults():
    samples, rng = talkers(), np.random.default_rng(0)
    samples[20_000:26_000, 1] = 0
    samples[40_959] = 1e9  # The last sample of a block, which the next one overlaps.
    samples[60_000:64_000] = (100 * samples[60_000:64_000]).clip(-1, 1)
    samples[90_000:, 2] = rng.normal(0, 0.3, len(samples) - 90_000)
    return samples


def high_calls_after_silence():
    return noisy(arriving(np.r_[np.zeros(5 * RATE), calls(RATE, 6000, 6500)], 70))


def pipeline():
    return Pipeline(AudioPlan(RING, RATE, Settings()))


@pytest.mark.parametrize("make", [talkers, with_faults, high_calls_after_silence])
def test_the_frames_are_the_same(make):
    samples, joined, stepwise = make(), pipeline(), pipeline()
    stepwise.one_call = None
    frames, expected = ([f.to_dict() for f in p.feed(samples)] for p in (joined, stepwise))
    assert frames == expected and any(frame["tracks"] for frame in frames)


@pytest.mark.parametrize("n_blocks", [0, 3, 30])
@pytest.mark.parametrize("copy_of", [copy.deepcopy, lambda old: pickle.loads(pickle.dumps(old))])
def test_a_copy_goes_on_with_a_state_of_its_own(n_blocks, copy_of):
    before, after = np.split(talkers(), [2048 * n_blocks])
    list((original := pipeline()).feed(before))
    pair = original, copy_of(original)
    frames, expected = ([f.to_dict() for f in p.feed(after)] for p in pair)
    assert frames == expected and frames[-1]["tracks"]


def test_most_blocks_reach_their_tracks_within_the_call(monkeypatch):
    results, run = [], one_call._run
    monkeypatch.setattr(one_call, "_run", lambda *given: results.append(run(*given)) or results[-1])
    frames = list(pipeline().feed(Simulator(RING, duration_s=20).render()))
    assert sum(report is not None for *_, report in results) > len(frames) / 2
