"""The peers, run on the same audio: an existing ODAS build, and pyroomacoustics."""

import json
import resource
import subprocess
import tempfile
from pathlib import Path

import libconf
import numpy as np
import pyroomacoustics as pra
from scipy.signal import resample_poly

RATE = 16_000
HOP_S = 128 / RATE
SETTINGS = "config/odaslive/respeaker_usb_4_mic_array.cfg"


def add_odas_option(parser):
    parser.add_argument(
        "--odas", type=Path, help=f"An odaslive binary, with {SETTINGS} in a folder above it."
    )


def odas(binary, array, samples, sample_rate):
    """Run ODAS's ReSpeaker USB settings on another geometry, on one thread, with no audio output.

    Returns each hop's tracks as (id, azimuth, activity), and the CPU seconds, start-up included.
    """
    path = next(p / SETTINGS for p in binary.resolve().parents if (p / SETTINGS).exists())
    config = libconf.loads(path.read_text())
    samples = resample_poly(samples, RATE, sample_rate)
    microphone = dict(config.general.mics[0])
    if array.ambiguity == "none":  # A solid array hears all round.
        microphone["angle"] = config.general.spatialfilters[0]["angle"] = (180.0, 181.0)
    config.general["mics"] = tuple(
        microphone | {"mu": tuple(p)} for p in array.positions_m.tolist()
    )
    config.general.speedofsound["mu"] = array.sound_speed
    config.mapping["map"] = tuple(range(1, array.n_sensors + 1))
    with tempfile.TemporaryDirectory() as folder:
        (samples / np.abs(samples).max() * 16_000).astype("<i2").tofile(f"{folder}/in.raw")
        config.raw.update(nChannels=array.n_sensors, interface={"type": "file", "path": "in.raw"})
        config.sst.tracked["interface"] = {"type": "file", "path": "tracks.json"}
        config.ssl.potential.update(format="undefined", interface={"type": "blackhole"})
        config.sss.separated["interface"] = config.sss.postfiltered["interface"] = {
            "type": "blackhole"
        }
        Path(folder, "odas.cfg").write_text(libconf.dumps(config))
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run(
            [binary.resolve(), "-s", "-c", "odas.cfg"], cwd=folder, check=True, timeout=600
        )
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        messages = json.loads(
            "[" + Path(folder, "tracks.json").read_text().replace("}\n{", "},{") + "]"
        )

    def azimuth_deg(track):
        if array.ambiguity == "cone":
            return np.degrees(np.arccos(np.clip(track["x"], -1, 1)))
        return np.degrees(np.arctan2(track["y"], track["x"])) % 360

    hops = [
        [(t["id"], azimuth_deg(t), t["activity"]) for t in m["src"] if t["id"]] for m in messages
    ]
    return hops, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def odas_sources(binary, array, samples, sample_rate):
    """The azimuths of ODAS's tracks, longest first, merged within 12 degrees."""
    paths, kept = {}, []
    for hop in odas(binary, array, samples, sample_rate)[0]:
        for track_id, azimuth, activity in hop:
            paths[track_id] = paths.get(track_id, 0) + activity * np.exp(1j * np.radians(azimuth))
    for total in sorted(paths.values(), key=abs, reverse=True):
        if all(abs(np.angle(total * other.conjugate(), deg=True)) > 12 for other in kept):
            kept.append(total)
    return [np.angle(total, deg=True) % 360 for total in kept]


def pra_finder(name, array, n_sources):
    """A pyroomacoustics estimator on the horizontal circle, or half circle, in 1 degree steps."""
    azimuth = np.radians(np.arange(181 if array.ambiguity == "cone" else 360))
    return pra.doa.algorithms[name](
        array.positions_m.T, RATE, 512, c=array.sound_speed, num_src=n_sources, azimuth=azimuth
    )


def pra_sources(finder, samples, sample_rate):
    samples = resample_poly(samples, RATE, sample_rate).astype(float)
    spectra = pra.transform.stft.analysis(samples, 512, 256, win=pra.hann(512)).transpose(2, 1, 0)
    finder.locate_sources(spectra, freq_range=[300, 3500])
    return list(np.degrees(finder.azimuth_recon))
