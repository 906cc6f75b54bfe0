"""`python -m training` at a tiny scale, with no download."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

from sbldoa.audio import network, search
from training import fit, recipe, recording, scenes, surroundings
from training.__main__ import ROOT, SHIPPED
from training.model import Model, initial_rule
from training.run import EXAMINERS
from training.sounds import TrainingSounds

TINY = "--synthetic", "--scale", "0.0005"


def command(folder, *options):
    return [sys.executable, "-m", "training", "--work", folder, *options]


def run(folder, *options):
    return subprocess.run(command(folder, *options), cwd=ROOT, capture_output=True, text=True)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    shipped, folder = SHIPPED["sbl"].read_bytes(), tmp_path_factory.mktemp("run")
    result = run(folder, *TINY)
    assert result.returncode == 0, result.stderr
    assert SHIPPED["sbl"].read_bytes() == shipped
    return folder


def test_the_result_tells_sources_from_other_candidates(finished):
    scene = scenes.surroundings_scene(999, TrainingSounds(), kind=surroundings.near_talker)
    rows = recording.record(scene, network.trained(finished / "weights.npz"), search.examine)
    model = Model()
    model.load_state_dict(np.load(finished / "round-6.pickle", allow_pickle=True)["model"])
    odds = model(rows)[:, network.PRESENT].detach().numpy()
    labels = rows.truth[:, recording.PRESENT]
    assert np.mean(odds[labels == 1, None] > odds[labels == 0]) > 0.9  # The area under the ROC.


def test_a_killed_run_goes_on_to_the_same_weights(finished, tmp_path):
    for name in "run.json", "round-[012].*", "scenes-00000*", "scenes-00001*":
        for file in finished.glob(name):
            shutil.copy(file, tmp_path)
    with subprocess.Popen(command(tmp_path, *TINY), cwd=ROOT, stdout=subprocess.PIPE) as first:
        assert any(b"Round 5, epoch 2" in line for line in first.stdout)
        first.kill()
    second = run(tmp_path, *TINY)
    assert "Recorded scenes 25" not in second.stdout and "Round 5, epoch 2" not in second.stdout
    for pair in zip(
        *(network.trained(f / "weights.npz") for f in (finished, tmp_path)), strict=True
    ):
        np.testing.assert_array_equal(*pair)


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--seed", "1"], "other options"), (["--replace"], "the whole recipe")],
)
def test_nothing_is_overwritten_by_mistake(finished, options, message):
    result = run(finished, *TINY, *options)
    assert result.returncode and message in result.stderr and "Traceback" not in result.stderr


@pytest.mark.parametrize("spectrum", EXAMINERS)
def test_every_kind_of_scene_gives_finite_losses(spectrum):
    sounds = TrainingSounds()
    made = (
        make(1, sounds)
        for make in list({make: 0 for one in recipe.ROUNDS for make in one.mix})[
            : None if spectrum == "sbl" else 2
        ]
    )
    rows = fit.joined([recording.record(one, initial_rule(), EXAMINERS[spectrum]) for one in made])
    assert all(part.isfinite() for part in fit.losses(Model()(rows), rows).values())
