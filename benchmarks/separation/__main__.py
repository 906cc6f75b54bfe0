"""Separated audio beside its peers: python -m benchmarks.separation

Scenes last 10 s, at 30 dB, with talkers 1.2 to 1.8 m away and at least 50 degrees apart. Gains are
over microphone 0, by BSS-eval with 512 taps against the dry speech. What is said before a track
exists counts as lost, and a talker with no audio at all is left out of the means. ODAS's output is
its post-filtered one, on its own tracks. AuxIVA is given the best order of its outputs.

The defaults were tuned on seeds below 500.
"""

import argparse
import functools
import warnings

import numpy as np
from pystoi import stoi

from benchmarks.separation import methods, scenes, words
from benchmarks.separation.scores import BssEval, delay
from benchmarks.support import peers
from benchmarks.support.common import header, one_thread, row
from benchmarks.support.scenes import RATE, add_speech_option

LIVE, WHOLE, MICROPHONE = "sbldoa, live", "`separate`", "Microphone 0"


def all_separators(odas):
    listed = {MICROPHONE: methods.microphone}
    listed["Delay and sum"] = methods.delay_and_sum
    if odas:  # `Gmin` 0.2 gave ODAS the best SDR of the settings tried on the tuning seeds.
        for name, least_gain in {"ODAS": 0.01, "ODAS, `Gmin` 0.2": 0.2}.items():
            separator = peers.Separation(least_gain=least_gain)
            listed[name] = functools.partial(methods.odas, odas, separator)
    listed["AuxIVA"] = methods.auxiva
    return listed | {LIVE: methods.live, WHOLE: methods.whole}


def scores(scene, separators):
    """Yield (method, SDR gain, SIR gain, STOI, colour) for each talker."""
    evaluator, mixture = BssEval(scene.references), scene.samples[:, 0]
    for name, separator in separators.items():
        for source, output in enumerate(separator(scene)[: scene.n_scored]):
            if not output.any():
                yield name, np.nan, np.nan, np.nan, np.nan
                continue
            gains = evaluator.ratios_db(output, source) - evaluator.ratios_db(mixture, source)
            dry = np.roll(scene.references[source], delay(mixture, scene.references[source]))
            yield (
                name,
                *gains,
                stoi(dry, output, RATE),
                evaluator.colour_db(output, mixture, source),
            )


def table(title, cases, separators):
    """A talker who got no audio at all is counted as missed, and left out of the means."""
    rows = [one for scene in cases for one in scores(scene, separators)]
    header(title, "SDR gain, dB", "Least", "SIR gain, dB", "STOI", "Colour, dB", "Missed")
    for name in separators:
        own = np.array([one[1:] for one in rows if one[0] == name])
        sdr, sir, intelligibility, colour = np.nanmean(own, axis=0)
        gains = (f"{gain:.1f}" for gain in (sdr, np.nanmin(own[:, 0]), sir))
        missed = f"{np.isnan(own[:, 0]).sum()} of {len(own)}"
        row(name, *gains, f"{intelligibility:.3f}", f"{colour:.1f}", missed)


def missed_at_the_start(cases):
    header("Live, the speech before a talker's first audio", "Median, s", "90th percentile")
    missed_s = []
    for scene in cases:
        for dry, output in zip(scene.references, methods.live(scene), strict=True):
            first = np.argmax(output != 0) if output.any() else len(output)
            missed_s.append(max(0, first - np.argmax(np.abs(dry) > 0.5)) / RATE)
    row("Talkers who take turns", *(f"{s:.2f}" for s in np.percentile(missed_s, [50, 90])))


def word_errors(seeds, speech, separators):
    chosen = {name: separators[name] for name in (MICROPHONE, LIVE, WHOLE)}
    rates, total = words.error_rates(seeds, speech, chosen)
    header(f"Two talkers, {total} words", "Word error rate")
    for name, rate in rates.items():
        row(name, f"{rate:.0%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=1008)
    parser.add_argument("--scenes", type=int, default=24, help="Of talkers at once.")
    add_speech_option(parser)
    parser.add_argument("--noise", help="A folder of mono WAV files of other sounds.")
    parser.add_argument("--recordings", help="A folder of real recordings with a manifest.json.")
    parser.add_argument("--words", action="store_true", help="Measure word errors instead.")
    peers.add_odas_option(parser)
    arguments = parser.parse_args()
    one_thread()
    warnings.filterwarnings("ignore", "All-NaN|Mean of empty")
    speech, separators, first = (
        arguments.speech,
        all_separators(arguments.odas),
        arguments.first_seed,
    )
    seeds, few = range(first, first + arguments.scenes), range(first, first + 6)
    if arguments.words:
        word_errors(seeds[:12], speech, separators)
        return
    table("At once", (scenes.together(s, speech) for s in seeds), separators)
    turns = [scenes.in_turn(seed, speech) for seed in few]
    table("In turn", turns, separators)
    missed_at_the_start(turns)
    table("One walks", (scenes.walking(s, speech) for s in few[:3]), separators)
    if arguments.noise:
        cases = (scenes.beside_noise(s, speech, arguments.noise) for s in few)
        table("Beside noise", cases, separators)
    if arguments.recordings:
        table("Real recordings", scenes.recorded(arguments.recordings), separators)


if __name__ == "__main__":
    main()
