import json
import os
import re
import subprocess

import matplotlib.image
import numpy as np
import pytest

from tests.support.audio import are_at, scene
from tests.support.processes import SBLDOA, Server, eventually, run
from tests.support.snapshots import paper_block

RING = "--array", "ring:4:0.032"


def test_simulate_then_locate_in_every_form(tmp_path):
    sources = "--source", "60", "--source", "200,kind=steady,start_s=2,level_db=-6"
    assert (
        run(
            "simulate",
            "a.flac",
            "--array",
            "respeaker-usb-4",
            "--seconds",
            5,
            *sources,
            cwd=tmp_path,
        ).returncode
        == 0
    )
    assert are_at(json.loads((tmp_path / "a.truth.json").read_text())[0]["sources"], 60, 200)
    assert "--force" in run("simulate", "a.flac", cwd=tmp_path).stderr

    def locate(*arguments):
        return run("locate", "a.flac", "--array", "a.array.json", *arguments, cwd=tmp_path).stdout

    assert re.search(r"1 +(59\.9|60\.[01])°", locate("--plot", "a.png"))
    assert matplotlib.image.imread(tmp_path / "a.png").std() > 0.05
    assert are_at(json.loads(locate("--json", "--mirror", "--rotate", 10))["sources"], 130, 350)
    frames = [json.loads(line) for line in locate("--frames").splitlines()]
    assert [frame["seq"] for frame in frames] == list(range(39))
    assert are_at(frames[-1]["tracks"], 60, 200)


def test_raw_pcm_on_standard_input():
    arguments = "locate", "-", "--format", "float32", "--rate", 16000, "--json", *RING
    result = json.loads(run(*arguments, input=scene().tobytes() + b"x", text=False).stdout)
    assert are_at(result["sources"], 60)
    assert "1 byte into a sample" in result["warnings"][0]


def test_a_wav_on_standard_input_and_one_file_a_microphone(wav):
    piped = run("locate", "-", "--json", *RING, input=wav().read_bytes(), text=False)
    paths = [wav(scene()[:, k], name=f"mic{k}.wav") for k in range(4)]
    for outcome in piped, run("locate", *paths, "--json", *RING):
        result = json.loads(outcome.stdout)
        assert are_at(result["sources"], 60) and result["warnings"] == []


def test_estimate(tmp_path):
    np.save(path := tmp_path / "y.npy", paper_block(np.random.default_rng(0), 20))
    arguments = "estimate", path, "--array", "line:20:0.5", "--frequency-hz", 343
    assert are_at(json.loads(run(*arguments, "--json").stdout)["sources"], 87, 92, 165)
    assert "Broadside" in run(*arguments, "--method", "music").stdout


def test_estimate_finds_a_range_in_a_csv(tmp_path):
    rng = np.random.default_rng(0)
    apart_m = np.hypot(0.5 * np.arange(-7.5, 8) - 5, 10 * np.sin(np.pi / 3))  # 10 m, 60 degrees.
    block = np.outer(10 / apart_m * np.exp(-2j * np.pi * apart_m), rng.standard_normal(50))
    block += 0.03 * (rng.standard_normal((16, 50)) + 1j * rng.standard_normal((16, 50)))
    np.savetxt(path := tmp_path / "y.csv", block, delimiter=",")
    options = "--wavelength-m", 1, "--range-m", "3,50", "--model-error", 0.01, "--json"
    (source,) = json.loads(run("estimate", path, "--array", "line:16:0.5", *options).stdout)[
        "sources"
    ]
    assert (source["azimuth_deg"], source["range_m"]) == pytest.approx((60, 10), abs=0.5)


def test_arrays():
    assert "minidsp-uma-16" in run("arrays").stdout
    assert json.loads(run("arrays", "respeaker-usb-4").stdout)["channels"] == [1, 2, 3, 4]


def test_arrays_reports_what_it_read(tmp_path):
    (path := tmp_path / "a.csv").write_text("name,x (mm),channel\nleft,-20,1\nright,20,0\n")
    outcome = run("arrays", path)
    assert json.loads(outcome.stdout)["positions_m"] == [[-0.02, 0, 0], [0.02, 0, 0]]
    for fact in r"Unit: +mm", r"Not used: +name", r"Aperture: +0.04 m", r"Channel map: 1, 0":
        assert re.search(fact, outcome.stderr)


def test_a_failed_write_leaves_nothing(tmp_path):
    outcome = run("simulate", "a.flac", "--array", "ring:9:0.1", cwd=tmp_path)  # FLAC holds 8.
    assert "Cannot write a.flac" in outcome.stderr and not list(tmp_path.iterdir())


def test_figures(tmp_path):
    assert run("figures", tmp_path, "--runs", 1).returncode == 0
    assert len(list(tmp_path.glob("figure?.png"))) == 3
    assert (
        json.loads((tmp_path / "figures.json").read_text())["by_snr_db"]["20"]["SBL"]["rmse_deg"]
        < 0.5
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("locate sound.wav", "Give --array"),
        ("locate absent.wav --array ring:4:0.032", "No such file"),
        (
            "locate sound.wav --array respeaker-usb-4",
            "has 4 channels, but the array respeaker-usb-4 needs 6",
        ),
        ("locate sound.wav --array ring:4:0.032 --channels 1,x", "--channels takes numbers"),
        ("locate sound.wav --array ring:4:0.032 --rate 8000", "16000 Hz and --rate says 8000"),
        ("estimate sound.wav --array ring:4:0.032", "not a .npy"),
        ("serve --file sound.wav --array ring:8:0.05", "has 4 channels"),
        ("serve --stream-id a.b", "id:"),
        ("serve --odas-tracks 9000", "HOST:PORT"),
        ("serve --port 0 --frame-log no/where", "Cannot write"),
        ("simulate x.wav --source 60,colour=red", "Write --source like"),
        ("simulate x.what", "Cannot write"),
    ],
)
def test_bad_input_gets_one_sentence(wav, arguments, message):
    outcome = run(*arguments.split(), cwd=wav().parent)
    assert outcome.returncode == 1
    assert message in outcome.stderr
    assert len(outcome.stderr.splitlines()) == 1


def test_every_serve_option_has_a_variable(wav):
    variables = {
        "SBLDOA_FILE": str(wav()),
        "SBLDOA_ARRAY": RING[1],
        "SBLDOA_STREAM_ID": "hall",
        "SBLDOA_HOLD_S": "7",
        "SBLDOA_MAX_UPLOAD_MB": "0",
    }
    with Server(env=os.environ | variables | {"SBLDOA_MIRROR": "true"}) as server:
        assert (server.stream("hall")["source"], server.stream("hall")["hold_s"]) == (
            "sound.wav",
            7,
        )
        assert server.stream("hall")["array"]["positions_m"][0] == [-0.032, 0, 0]
        assert "Cannot listen" in run("serve", "--port", server.port).stderr


def test_push_and_watch(server, wav):
    target = "--url", server.url, "--stream", "a"
    assert run("push", wav(), *RING, "--fast", *target).returncode == 0
    assert server.stream("a")["frames"] == 15
    assert (
        "sample_rate 16000, not 8000" in run("push", wav(rate=8000, name="b.wav"), *target).stderr
    )
    with subprocess.Popen(
        [*SBLDOA, "watch", "--count", "15", *target], stdout=subprocess.PIPE
    ) as watcher:
        eventually(lambda: server.metrics()["sbldoa_subscribers"] == 1)
        run("push", "--file", wav(), *target)
        assert are_at(json.loads(watcher.communicate(timeout=10)[0].splitlines()[-1])["tracks"], 60)
