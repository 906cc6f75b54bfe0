"""Runs the recipe's rounds. Every piece of work is kept in a folder, so a killed run goes on."""

import functools
import multiprocessing
import os
import pickle
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import torch

from benchmarks.support.common import one_thread
from sbldoa.audio import search
from training import recipe, scan
from training.fit import fit
from training.model import Model, initial_rule
from training.recording import record
from training.sounds import TrainingSounds

EXAMINERS = {"sbl": search.examine, "scan": scan.examine}
_PIECE, _FEWEST = 100, 6  # Scenes in one file, and in one round at any scale.


class Run(NamedTuple):
    """`sounds` is the folder of recorded sounds, or None for synthetic ones alone."""

    spectrum: str
    seed: int
    scale: float
    sounds: Path | None
    folder: Path


def train(run, n_processes):
    """Return the last round's `network.Network`."""
    one_thread(), torch.set_num_threads(1), torch.manual_seed(run.seed)
    weights, model, pieces, end = initial_rule(), Model(), [], 0
    for number, plan in enumerate(recipe.ROUNDS):
        start, end = end, end + max(_FEWEST, round(run.scale * plan.scenes))
        pieces.append([range(k, min(k + _PIECE, end)) for k in range(start, end, _PIECE)])
        checkpoint = run.folder / f"round-{number}.pickle"
        state = _loaded(checkpoint) if checkpoint.exists() else None
        model = Model() if plan.anew else model
        if state and state["epochs"] == plan.epochs:
            model.load_state_dict(state["model"])
        else:
            _record_all(run, plan.mix, weights, pieces[-1], n_processes)
            if not plan.epochs:
                continue
            files = [_file(run, piece) for own in pieces[plan.first_round :] for piece in own]
            records = [one for file in files for one in _loaded(file)]
            for losses, new in fit(model, records, plan.epochs, plan.rate, run.seed, state):
                _save(new, checkpoint)
                _say(f"Round {number + 1}, epoch {new['epochs']} of {plan.epochs}: {losses}")
        weights = model.exported()
    return weights


def _record_all(run, mix, weights, pieces, n_processes):
    missing = [piece for piece in pieces if not _file(run, piece).exists()]
    work, context = (
        functools.partial(_record, run, mix, weights),
        multiprocessing.get_context("spawn"),
    )
    if min(n_processes, len(missing)) < 2:
        for piece in missing:
            work(piece)
        return
    with ProcessPoolExecutor(n_processes, context, one_thread) as pool:
        list(pool.map(work, missing))


def _record(run, mix, weights, piece):
    scenes = (recipe.scene(mix, run.seed, index, *_material(run.sounds)) for index in piece)
    records = (record(scene, weights, EXAMINERS[run.spectrum]) for scene in scenes)
    _save([one for one in records if one], _file(run, piece))
    _say(f"Recorded scenes {piece.start + 1} to {piece.stop}")


@functools.cache
def _material(folder):
    heads = sorted(map(str, folder.glob("head/*.sofa"))) if folder else []
    return TrainingSounds(folder), heads


def _file(run, piece):
    return run.folder / f"scenes-{piece.start:06}.pickle"


def _save(value, path):
    partial = path.with_suffix(f".{os.getpid()}")
    partial.write_bytes(pickle.dumps(value))
    partial.replace(path)


def _loaded(path):
    return pickle.loads(path.read_bytes())


def _say(text):
    print(time.strftime("%H:%M:%S"), text, flush=True)
