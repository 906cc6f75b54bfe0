"""CPU, warm starts and memory of the pipeline: python -m benchmarks.performance.cpu"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

import sbldoa
from benchmarks.support import peers, scenes
from benchmarks.support.common import header, one_thread, row, timed
from sbldoa.audio.plan import AudioPlan
from sbldoa.inputs.simulator import Emitter, Simulator
from sbldoa.pipeline.pipeline import Pipeline

SECONDS = 20
BLOCK = 2048
RINGS = {4: 0.032, 8: 0.05, 16: 0.1}
_PEAK_KB = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"


def two_talkers(array, seconds=SECONDS):
    rng = np.random.default_rng(0)
    paths = scenes.responses_around(array, [40, 160])
    signals = scenes.talk(rng, seconds * scenes.RATE, 2)
    return scenes.with_noise(rng, sum(map(scenes.convolved, signals, paths)), 20)


def own_cost(array, samples, separate=False):
    """Return the CPU seconds for a second, block by block, once the first has warmed it up."""
    localizer = sbldoa.Localizer(array, scenes.RATE, separate=separate)
    localizer.process(samples[: scenes.RATE])
    blocks = np.split(samples, range(BLOCK, len(samples), BLOCK))
    cpu_s = timed(list, map(localizer.process, blocks), clock=time.process_time)[1]
    return cpu_s * scenes.RATE / len(samples)


def against_peers(odas):
    """Each figure is the best of three. ODAS's start-up cancels between a long and a short run."""
    header("Microphones", "Tracking", "With separation", "ODAS", "Both over ODAS", "SRP-PHAT")
    for count, radius_m in RINGS.items():
        array = sbldoa.Array.ring(count, radius_m)
        samples, ours, theirs = two_talkers(array), [], []
        for _ in range(3):
            ours.append([own_cost(array, samples, separate) for separate in (False, True)])
            if odas:
                both = samples[: 2 * scenes.RATE], samples
                theirs.append(
                    [peers.odas(odas, array, x, scenes.RATE, peers.SEATED).cpu_s for x in both]
                )
        finder = peers.pra_finder("SRP", array, 2)
        blocks = np.split(samples[: 10 * BLOCK], 10)
        scans = (peers.pra_sources(finder, block, scenes.RATE) for block in blocks)
        srp = timed(list, scans, clock=time.process_time)[1] / (10 * BLOCK / scenes.RATE)
        own, compared = np.min(ours, axis=0), ["not run"] * 2
        if odas:
            other = np.diff(np.min(theirs, axis=0))[0] / (SECONDS - 2)
            compared = [f"{other:.4f}", ", ".join(f"{cost / other:.2f}" for cost in own)]
        row(count, *(f"{cost:.4f}" for cost in own), *compared, f"{srp:.2f}")


def large_arrays():
    """A ring of 64 has the radius of the ring of 16, and a grid of 64 the spacing of that of 16."""
    header("Tracking", "16 microphones", "64 microphones", "64 over 16")
    shapes = {
        "Ring": [sbldoa.Array.ring(count, RINGS[16]) for count in (16, 64)],
        "Grid": [sbldoa.Array.grid(side, side, 0.042) for side in (4, 8)],
    }
    for name, arrays in shapes.items():
        recordings = [(array, two_talkers(array, 5)) for array in arrays]
        small, large = np.min([[own_cost(*take) for take in recordings] for _ in range(3)], axis=0)
        row(name, f"{small:.4f}", f"{large:.4f}", f"{large / small:.1f}")


def _mean_iterations(array, samples, cold, cap=None):
    pipeline, counts = Pipeline(AudioPlan(array, scenes.RATE, sbldoa.Settings())), []
    if cap:
        pipeline.finder.worker.max_iterations = cap
        pipeline.finder.configure(pipeline.plan)
    for frame in pipeline.feed(samples):
        counts.append(frame.iterations)
        if cold:
            pipeline.finder.worker.reset()
    return np.mean(counts)


def warm_start():
    """Mean iterations a block, cold and warm: under the product's cap, and run to its tolerance."""
    header("Scene, ring of 4", "As shipped: cold", "Warm", "With the cap lifted: cold", "Warm")
    array = sbldoa.Array.ring(4, 0.032)
    steady = Simulator(
        array, [Emitter(40, kind="steady"), Emitter(160, kind="steady")], duration_s=SECONDS
    )
    for name, samples in (
        ("Two talkers in a room", two_talkers(array)),
        ("Two steady sources", steady.render()),
    ):
        means = [
            _mean_iterations(array, samples, cold, cap)
            for cap in (None, 100)
            for cold in (True, False)
        ]
        row(name, *(f"{mean:.1f}" for mean in means))


def _peak_mb(*arguments):
    script = f"import sys; from sbldoa.cli import app; app(standalone_mode=False); {_PEAK_KB}"
    command = [sys.executable, "-c", script, *arguments, "--array", "ring:4:0.032"]
    return f"{int(subprocess.check_output(command).split()[-1]) / 1024:.0f}"


def memory():
    header("Peak memory, MB, on a file of", "`sbldoa locate`", "`sbldoa separate`")
    samples = two_talkers(sbldoa.Array.ring(4, 0.032))
    for minutes in 6, 60:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "talk.wav")
            with soundfile.SoundFile(path, "w", scenes.RATE, 4) as sound:
                for _ in range(minutes * 60 // SECONDS):
                    sound.write(samples)
            peaks = _peak_mb("locate", path), _peak_mb("separate", path, "--out", folder)
        row(f"{minutes} minutes", *peaks)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    peers.add_odas_option(parser)
    odas = parser.parse_args().odas
    one_thread()
    against_peers(odas)
    large_arrays()
    warm_start()
    memory()
