"""What users stored with a release opens whole. The files are as each commit wrote them."""

import json
from pathlib import Path

import pytest

import sbldoa
from sbldoa.server.api import responses
from sbldoa.server.schemas.definition import Definition
from tests.support import audio
from tests.support.processes import NO_UPLOADS, Server, eventually

HERE = Path(__file__).parent


def stored(name, release="ce292c9"):
    return (HERE / release / name).read_text()


@pytest.mark.parametrize("name", ["array.json", "simulated.array.json"])
def test_an_array_file_of_version_1_opens_whole(name):
    assert sbldoa.Array.load(HERE / "ce292c9" / name).to_dict() == json.loads(stored(name))


def test_a_stream_definition_of_version_1_opens_whole_and_runs():
    definition, old = (
        Definition.decode(stored("definition.json").encode()),
        stored("definition.json"),
    )
    old, new = json.loads(old)["stream"], json.loads(definition.encode())["stream"]
    for part in "array", "derived":
        assert old.pop(part).items() <= new[part].items()
    assert old.items() <= new.items()
    localizer = sbldoa.Localizer(definition.built_array(), 16_000, definition.settings())
    frames = localizer.process(audio.on_six_channels(audio.scene(60)))
    assert audio.are_at(frames[-1].tracks, 240)  # The board numbers its microphones from -x.


def test_a_frame_log_of_version_1_is_continued_in_the_same_form(tmp_path):
    (log := tmp_path / "frames.jsonl").write_text(before := stored("frames.jsonl"))
    with Server("--frame-log", log, "--array", "ring:4:0.032", *NO_UPLOADS):
        eventually(lambda: log.read_text().count('"id":') > before.count('"id":') + 2, 30)
    assert log.read_text().startswith(before)
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    old, new = lines[0], next(x for x in lines[2:] if x["tracks"] and x["sources"])
    assert new["version"] == 1 and set(old) <= set(new)
    assert all(set(old[key][0]) <= set(new[key][0]) for key in ("tracks", "sources"))
    envelope = "version", "stream", "unix_time_s"
    responses.Frame.model_validate({key: old[key] for key in old if key not in envelope})


@pytest.mark.parametrize("kind", ["calibrated", "sphere", "ambisonic", "measured"])
def test_an_array_file_of_version_2_opens_whole(kind):
    old = json.loads(stored(f"{kind}.array.json", "1208313"))
    assert old.pop("version") == 2
    new = sbldoa.Array.load(HERE / "1208313" / f"{kind}.array.json").to_dict()
    assert {key: new[key] for key in new if key != "version"} == old


@pytest.mark.parametrize("kind", ["audio", "radio", "infrasound"])
def test_a_stream_definition_of_version_2_opens_whole(kind):
    text = stored(f"{kind}.definition.json", "1208313")
    definition = Definition.decode(text.encode())
    assert json.loads(text)["version"] == 2
    assert json.loads(definition.encode()) == json.loads(text)
    assert list(definition.plan().band_hz) == definition.derived["analysed_band_hz"]


def test_a_stored_default_time_still_follows_the_time_scale():
    plan = Definition.decode(stored("infrasound.definition.json", "1208313").encode()).plan()
    assert (plan.hold_s, plan.block_s) == pytest.approx((225.0, 14.4))


def test_a_site_file_of_version_1_opens_whole():
    site = sbldoa.Site.load(HERE / "1208313" / "site.json")
    assert site.to_dict() == json.loads(stored("site.json", "1208313"))
