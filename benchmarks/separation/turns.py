"""Clips of turns, and a transcript by seat: python -m benchmarks.separation.turns [--words]"""

import argparse
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.separation import methods, words
from benchmarks.separation.scenes import Room
from benchmarks.support.common import add_seed_options, chosen_seeds, header, one_thread, row
from benchmarks.support.scenes import RATE, add_speech_option, utterances
from sbldoa_client import Client
from tests.support.processes import NO_UPLOADS, Server, eventually

GAPS_S = {"After a pause of 0.3 s": 0.3, "Interrupting by 1 s": -1.0}
_SEATS, _SEAT_DEG = 4, 20
_LOUD = 0.3  # Of a sentence's RMS. Its speech starts and ends at this.
_SPEED = 3  # Times real time, at which no listener falls behind.


def meeting(seed, folder, gap_s):
    """Return a scene in which each seat says one sentence, and the samples that each spans."""
    room, pool = Room(seed, _SEATS), utterances(folder)
    spans, sentences, start = [], [], RATE
    for index in room.rng.choice(len(pool), _SEATS, replace=False):
        loud = np.flatnonzero(np.abs(pool[index]) > _LOUD * pool[index].std())
        sentences.append(pool[index][loud[0] : loud[-1]])
        spans.append((start, start + len(sentences[-1])))
        start = spans[-1][1] + round(gap_s * RATE)
    length = spans[-1][1] + 3 * RATE
    signals = [np.pad(dry, (a, length - b)) for dry, (a, b) in zip(sentences, spans, strict=True)]
    return room.scene(np.array(signals)), spans


def clips(server, scene):
    """Return a real server's turns, by seat."""
    seats = enumerate(scene.azimuth_deg)
    zones = {str(seat): {"azimuth_deg": [at - _SEAT_DEG, at + _SEAT_DEG]} for seat, at in seats}
    client, done = Client(server.url), threading.Event()
    client.create_stream("room", scene.array, RATE, zones=zones)

    def paced():
        for start in range(0, len(scene.samples), RATE // 4):
            time.sleep(0.25 / _SPEED)
            yield scene.samples[start : start + RATE // 4]

    with ThreadPoolExecutor(1) as pool:
        turns = pool.submit(list, client.turns("room", until=done.is_set))
        try:
            eventually(lambda: server.metrics()["sbldoa_subscribers"] == 2)
            client.push("room", paced())
            time.sleep(1)
        finally:
            done.set()
    client.delete_stream("room")
    return [[t for t in turns.result() if t.event["zone"] == name] for name in zones]


def scores(server, meetings, recogniser):
    n_single, late_s, errors, n_words = 0, [], np.zeros(3), 0
    for scene, spans in meetings:
        tracks = zip(
            spans, scene.references, methods.live(scene), clips(server, scene), strict=True
        )
        for (start, end), dry, live, turns in tracks:
            n_single += len(turns) == 1
            live_s = np.argmax(np.r_[live != 0, True]) / RATE
            clip_s = min((turn.start_s for turn in turns), default=np.inf)
            late_s.append(np.subtract([live_s, clip_s], start / RATE))
            if recogniser:
                span = slice(start - RATE // 2, end + round(0.3 * RATE))
                said = recogniser.words(dry[span])
                signals = [np.frombuffer(turn.pcm, "<i2") / 32768 for turn in turns]
                heard = [[scene.samples[span, 0]], [live[span]], signals]
                heard = [[word for s in each for word in recogniser.words(s)] for each in heard]
                errors += [words.word_errors(each, said) for each in heard]
                n_words += len(said)
    cells = [f"{n_single} of {len(late_s)}", *np.sum(np.array(late_s) > 0, axis=0)]
    return cells + ([n_words, *(f"{n / n_words:.0%}" for n in errors)] if recogniser else [])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_seed_options(parser, first=1008, count=6, flag="--scenes")
    parser.add_argument("--words", action="store_true", help="Also count whisper-tiny's errors.")
    add_speech_option(parser)
    arguments = parser.parse_args()
    one_thread()
    recogniser = words.Recogniser() if arguments.words else None
    seeds = chosen_seeds(arguments)
    of_words = ["Words", "Errors: microphone 0", "Live", "Clips"] if recogniser else []
    header("Turns", "With one clip", "Audio starts late: live", "Clips", *of_words)
    with Server("--no-source", "--listen", *NO_UPLOADS) as server:
        for name, gap_s in GAPS_S.items():
            meetings = (meeting(seed, arguments.speech, gap_s) for seed in seeds)
            row(name, *scores(server, meetings, recogniser))


if __name__ == "__main__":
    main()
