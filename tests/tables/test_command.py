"""`sbldoa locate` with --table, --raven and --selections."""

import contextlib
import csv
import os
import signal
import subprocess

import crowsetta
import numpy as np
import pandas as pd
import psutil
import pytest
import soundfile
from pytest import approx
from scipy.signal import chirp
from typer.testing import CliRunner

import sbldoa
from sbldoa.cli import app
from sbldoa.offline.tables.selections import read_selections
from tests.support.audio import RATE, RING, arriving, noisy, scene
from tests.support.processes import SBLDOA, eventually, run
from tests.tables.scenes import burst, heard, sweep

ARRAY = "--array", "ring:4:0.032"
RAVEN = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\tHigh Freq (Hz)"


@pytest.fixture(autouse=True)
def field(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "field/west").mkdir(parents=True)
    for name, azimuth_deg in ("=1+1.wav", 60), ("a_20240501_053000.WAV", 120), ("west/b.flac", 200):
        soundfile.write(f"field/{name}", scene(azimuth_deg, seconds=1), RATE)


def locate(*arguments):
    """In this process. Bad input raises."""
    words = ["locate", *map(str, arguments), *ARRAY, "--jobs", "1"]
    return CliRunner().invoke(app, words, catch_exceptions=False)


def test_a_folder_on_two_cores_with_a_broken_file(tmp_path):
    for name in "broken.wav", "._a.wav", "notes.txt":
        (tmp_path / "field" / name).write_text("no sound")
    tables = "--table", "a.csv", "--raven", "a.txt"
    done = run("locate", "field", *ARRAY, *tables, "--jobs", 2, launcher=SBLDOA)
    assert done.returncode == 1 and "Skipped 1 of 4 recordings: broken.wav." in done.stderr
    table = pd.read_csv("a.csv")
    assert list(table.file) == ["./=1+1.wav", "a_20240501_053000.WAV", "west/b.flac"]
    assert table.azimuth_deg.values == approx([60, 120, 200], abs=1)
    assert list(table.clock_time.fillna("")) == ["", "2024-05-01T05:30:00.000", ""]
    raven = crowsetta.formats.bbox.Raven.from_file("a.txt")
    boxes = [(b.onset, b.offset, b.low_freq, b.high_freq) for b in raven.to_bbox()]
    assert np.array(boxes) == approx(np.array([(k, k + 1, 300, 3500) for k in range(3)]), rel=0.1)
    assert list(raven.df["File Offset (s)"]) == [0, 0, 0]
    assert all(map(os.path.exists, raven.df["Begin Path"]))
    assert sorted(os.listdir()) == ["a.csv", "a.txt", "field"]


def test_nothing_is_replaced_silently(tmp_path):
    (table := tmp_path / "a.csv").write_text("mine")
    with pytest.raises(sbldoa.InputError, match="--force"):
        locate("field", "--raven", "a.txt", "--table", table)
    with pytest.raises(sbldoa.InputError, match="also an input"):
        locate("field", "--table", "field/west/b.flac", "--force")
    with pytest.raises(sbldoa.InputError, match="No recording could be analysed"):
        locate("field", "--table", table, "--force", "--channels", "4,5,6,7")
    assert table.read_text() == "mine" and sorted(os.listdir()) == ["a.csv", "field"]
    assert locate("field", "--table", table, "--force", "--zone", "@pond=100,140").exit_code == 0
    assert list(pd.read_csv(table).zone.fillna("")) == ["", "'@pond", ""]  # Not as a formula.


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_run_keeps_what_is_finished_and_resumes(tmp_path, number):
    os.mkfifo("field/z.wav")  # Its worker waits for ever.
    files = [*map(str, tmp_path.glob("field/**/*.*"))]
    command = [*SBLDOA, "locate", *files, *ARRAY, "--table", "a.csv", "--jobs", "2"]
    with psutil.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any(line.startswith("3/4") for line in process.stderr)
            workers = process.children()
        finally:
            process.send_signal(number)
        assert "Traceback" not in process.stderr.read()

    def has_ended(worker):
        with contextlib.suppress(psutil.NoSuchProcess):
            return worker.status() == psutil.STATUS_ZOMBIE
        return True

    eventually(lambda: all(map(has_ended, workers)))
    assert len(pd.read_csv("a.csv")) == 3
    os.remove("field/z.wav")
    soundfile.write("field/z.wav", scene(300, seconds=1), RATE)
    soundfile.write("field/=1+1.wav", scene(10, seconds=1), RATE)
    with pytest.raises(sbldoa.InputError, match="other options"):
        locate(*files, "--table", "a.csv", "--rotate", 90)
    kept = (table := tmp_path / "a.csv").read_bytes()
    table.write_bytes(kept + b"my own note")
    with pytest.raises(sbldoa.InputError, match=r"a\.csv exists"):
        locate(*files, "--table", table)
    table.write_bytes(kept)
    assert "Resuming: 2 of 4" in locate(*files, "--table", table).stderr
    assert pd.read_csv(table).azimuth_deg.values == approx([10, 120, 200, 300], abs=1)
    assert sorted(os.listdir()) == ["a.csv", "field"]


def test_several_files_are_recordings_or_microphones_by_their_channels():
    whole = "field/=1+1.wav", "field/west/b.flac"
    for given in whole, ["field"]:
        with pytest.raises(sbldoa.InputError, match="--table"):
            locate(*given)
    with pytest.raises(sbldoa.InputError, match="separate recordings"):  # Not the first alone.
        sbldoa.locate(whole, RING.replace(channels=[0, 1, 2, 3]))
    for k, channel in enumerate(scene(250).T):
        soundfile.write(f"mic{k}.wav", channel, RATE)
    locate(*(f"mic{k}.wav" for k in range(4)), "--table", "a.csv")
    assert pd.read_csv("a.csv").azimuth_deg.values == approx([250], abs=1)


def test_each_selection_is_located_from_its_own_time_and_band(tmp_path):
    call = sweep((2500, 3500), 2, 2.1) + sweep((3000, 3000), 3, 3.5)
    sounds = (
        (burst((500, 2000), 0.2, 4), 40),
        (burst((4000, 6000), 1, 3, -20), 200),
        (call / 3, 300),
    )
    soundfile.write("take.wav", noisy(sum(heard(*sound) for sound in sounds), 30), RATE)
    boxes = {
        "1.5\t2.5\t4000.0\t6000.0": 200,
        "2.0\t2.1\t2500.0\t3500.0": 300,
        "3.1\t3.4\t2990.0\t3010.0": 300,
        "0.0\t3.0\t0.0\t15000.0": 40,
        "0.0\t0.9\t4000.0\t6000.0": np.nan,
        "4.2\t4.9\t500.0\t2000.0": np.nan,
        "1.0\t2.0\t30000.0\t40000.0": np.nan,
        "7.0\t8.0\t500.0\t2000.0": np.nan,
    }
    lines = [f"{RAVEN}\tAnnotation"]
    lines += [f"{k}\tSpectrogram 1\t1\t{box}\tMésange" for k, box in enumerate(boxes, 1)]
    (tmp_path / "given.txt").write_text("\n".join(lines), encoding="utf-8")
    assert (
        "4 of 8 rows" in locate("take.wav", "--selections", "given.txt", "--raven", "a.txt").stdout
    )
    table = crowsetta.formats.bbox.Raven.from_file("a.txt").df
    assert table.azimuth_deg.values == approx(list(boxes.values()), abs=3, nan_ok=True)
    assert list(table.note.notna()[4:]) == [True] * 4 and "outside" in table.note[6]
    assert float(str(table.other_azimuths_deg[3]).split()[0]) == approx(200, abs=3)
    written = (tmp_path / "a.txt").read_text(encoding="utf-8").splitlines()
    assert all(new.startswith(f"{old}\t") for old, new in zip(lines, written, strict=True))


def test_a_narrow_high_call_in_birdnets_wide_band_is_found_and_not_aliased(tmp_path):
    corners = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])
    array, rate, time_s = sbldoa.Array(0.025 * corners), 48_000, np.arange(3 * 48_000) / 48_000
    array.save("array.json")
    calls = {15: 5600, 100: 6400, 225: 9000, 280: 8400, 330: 2300}
    takes = []
    for azimuth_deg, low_hz in calls.items():
        call = chirp(time_s - 1, low_hz, 0.4, 1.15 * low_hz) * (np.abs(time_s - 1.2) < 0.2)
        takes.append(arriving(call, azimuth_deg, 30, array, rate))
    soundfile.write("take.wav", noisy(np.concatenate([*takes, 0 * takes[0]]), 5), rate)
    rows = "".join(f"{3 * k},{3 * k + 3},0,15000\n" for k in range(6))
    (tmp_path / "given.csv").write_text(f"start_s,end_s,low_hz,high_hz\n{rows}")
    words = "locate take.wav --array array.json --selections given.csv --table a.csv"
    CliRunner().invoke(app, words, catch_exceptions=False)
    assert pd.read_csv("a.csv").azimuth_deg.values == approx([*calls, np.nan], abs=3, nan_ok=True)


def test_birdnets_tables_of_several_files_from_another_computer(tmp_path):
    paths = r"D:\2024\west\b.flac", r"D:\2024\lost.wav", r"D:\2024\a_20240501_053000.WAV"
    lines = [f"{RAVEN}\tBegin Path\tFile Offset (s)"]
    lines += [f"{k}\tS\t1\t{60 * k}\t{60 * k + 3}\t0\t15000\t{p}\t0" for k, p in enumerate(paths)]
    (tmp_path / "given.txt").write_text("\n".join(lines))
    with (tmp_path / "given.csv").open("w") as file:
        heading = "Start (s)", "End (s)", "Common name", "File"
        csv.writer(file).writerows([heading, *((0, 3, "Tit, Great", path) for path in paths)])
    for given in "given.txt", "given.csv":
        done = locate("field", "--selections", given, "--raven", "a.txt", "--force")
        assert done.exit_code == 1 and "lost.wav" in done.stderr
        table = pd.read_csv("a.txt", sep="\t")
        assert table.azimuth_deg.values == approx([200, np.nan, 120], abs=1, nan_ok=True)
    assert len(crowsetta.formats.bbox.Raven.from_file("a.txt", "Common name").df) == 3
    (tmp_path / "given.csv").write_text("Start (s),End (s)\n0,1")
    with pytest.raises(sbldoa.InputError, match="names no file"):
        locate("field", "--selections", "given.csv", "--table", "a.csv")


@pytest.mark.parametrize(
    "data",
    [
        f'{RAVEN}\tNote\n1\tS\t1\t1,500\t2,25\t1000,0\t4000,0\t"odd\n'.encode("cp1252"),
        "Pond\r\n\r\nstart_s;END (S);low_hz;high_hz;\r\n1,5;2,25;1.000;4 000;\r\n;;;;".encode(
            "utf-16"
        ),
        b'Start (s), End (s), Low Freq (kHz), High Freq (kHz)\n"1.5", 2.25 s, 1, 4e0',
    ],
)
def test_selections_as_other_programs_save_them(tmp_path, data):
    (path := tmp_path / "given").write_bytes(data)
    assert [row.box for row in read_selections(path).rows] == [(1.5, 2.25, 1000, 4000)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2", "no columns of start and end"),
        ("start,end\n1,2\n3,soon", "line 3: 'soon' under end"),
        ("start,end\n# a remark\n#REF!,2", "line 3: '#REF!'"),
        ("start,end\n2,1", "start is above end"),
        ("start,end\n,1", "lacks its start"),
        ("start;end\n1,500;2,250", "decimals or thousands"),
        ("start,end\n1,5,2,5", "line 2 has 4 cells"),
        ("start,end,start\n1,5,2", "two columns"),
    ],
)
def test_a_bad_selection_names_its_line(tmp_path, text, message):
    (path := tmp_path / "given").write_text(text)
    with pytest.raises(sbldoa.InputError, match=message):
        read_selections(path)
