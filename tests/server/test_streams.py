import json
import time

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed

import sbldoa
from sbldoa import Localizer
from sbldoa.server.api import responses
from sbldoa.server.schemas.definition import Definition
from sbldoa.server.schemas.requests import NewStream
from tests.support.audio import RATE, RING, are_at, azimuths, noisy, scene
from tests.support.processes import (
    NO_UPLOADS,
    Server,
    eventually,
    narrow_socket,
    patched,
    push,
    refusal,
    until,
)

SCHEMAS = {
    "stream": responses.StreamMessage,
    "frame": responses.Frame,
    "status": responses.StatusMessage,
}


def with_fault(code):
    """A launcher whose server calls `fault(self)` in each block."""
    return patched(
        f"import time\n{code}\nfrom sbldoa.pipeline.pipeline import Pipeline as P\n"
        "real = P._frame\nP._frame = lambda self, *a: (fault(self), real(self, *a))[1]"
    )


def assert_grids_fit(frames, last_seq):
    """Each spectrum peaks at 60 degrees on the latest grid, of which there are two."""
    messages, sizes = [], set()
    until(frames, lambda m: messages.append(m) or m.get("seq") == last_seq)
    for message in messages:
        if message["type"] == "stream":
            azimuths_deg = message["grid"]["azimuth_deg"]
        elif message["type"] == "frame" and any(message["spectrum"]):
            sizes.add(len(azimuths_deg))
            assert len(message["spectrum"]) == len(azimuths_deg)
            assert azimuths_deg[np.argmax(message["spectrum"])] == pytest.approx(60, abs=4)
    assert len(sizes) == 2


def test_a_stream_is_created_fed_and_deleted(server):
    assert server.create("a", hold_s=1)["state"] == "no_input"
    assert [stream["id"] for stream in server.http.get("/v1/streams").json()] == ["a"]
    for changes, status in ({}, 409), ({"id": "<b>\n"}, 422), ({"id": "b", "n_channels": 6}, 422):
        body = {"id": "a", "array": "ring:4:0.032", "sample_rate": RATE} | changes
        assert server.http.post("/v1/streams", json=body).status_code == status
    with server.frames("a") as frames, server.socket("a/audio") as audio:
        until(audio, "accepted")
        with server.socket("a/audio") as second:
            assert refusal(second)[0] == 409
        assert server.http.delete("/v1/streams/a").status_code == 204
        assert refusal(frames) == refusal(audio) == (404, "The stream 'a' was deleted.")
    assert server.http.get("/v1/streams/a").status_code == 404
    assert not any('stream="a"' in name for name in server.metrics())


@pytest.mark.parametrize("sample_format", ["float32", "int16"])
def test_pushed_audio_gives_the_librarys_frames(server, sample_format):
    samples = scene() if sample_format == "float32" else (32768 * scene()).astype("<i2")
    server.create("a", sample_format=sample_format)
    with server.frames("a") as frames:
        grid = until(frames, "stream")["grid"]
        push(server, "a", samples)
        for expected in Localizer(RING, RATE).process(samples):
            frame, wanted = until(frames, "frame"), {"type": "frame"} | expected.to_dict()
            assert frame.keys() == wanted.keys() | {"unix_time_s"}
            assert (frame["seq"], frame["time_s"]) == (wanted["seq"], wanted["time_s"])
            # Kernels round differently when freshly compiled and when loaded from the cache.
            for ours, theirs in zip(frame["sources"], wanted["sources"], strict=True):
                assert ours == pytest.approx(theirs, abs=0.1)
            assert [t["id"] for t in frame["tracks"]] == [t["id"] for t in wanted["tracks"]]
    assert are_at(frame["tracks"], 60)
    assert grid["azimuth_deg"][np.argmax(frame["spectrum"])] == pytest.approx(60, abs=4)
    assert grid == server.http.get("/v1/streams/a/grid").json()


def test_audio_that_is_sent_just_before_leaving_still_counts(server):
    server.create("a")
    with server.socket("a/audio") as audio:
        for part in np.split(scene(seconds=4), 40):
            audio.send(part.tobytes())
    eventually(lambda: server.stream("a")["frames"] == 31)


def test_subscribers_pick_their_rate_and_spectra(server):
    server.create("a")
    with server.frames("a", "rate_hz=2&spectrum=false") as frames:
        push(server, "a", scene(seconds=10))
        got = [until(frames, "frame") for _ in range(20)]
    assert got[-1]["time_s"] == pytest.approx(9.7, abs=0.15)
    assert got[-1]["spectrum"] is None
    for path, status in (
        ("a/frames?rate=2", 422),
        ("a/frames?rate_hz=x", 422),
        ("b/frames", 404),
        ("b/audio", 404),
    ):
        with server.socket(path) as connection:
            assert refusal(connection)[0] == status


def test_settings_change_live(server):
    server.create("a")
    with server.frames("a") as frames:
        push(server, "a", scene())
        until(frames, lambda m: m.get("seq") == 14)
        assert server.http.patch("/v1/streams/a", json={"band_hz": [9e3, 1e4]}).status_code == 422
        assert server.http.patch("/v1/streams/a", json={"ignore_sectors_deg": [[0, 90]]}).is_success
        assert until(frames, "stream")["ignore_sectors_deg"] == [[0, 90]]
        push(server, "a", scene())
        assert until(frames, lambda m: m.get("seq") == 20)["sources"] == []


def test_bad_messages_end_only_their_connection(server):
    server.create("a")
    with server.socket("a/audio") as audio:
        audio.send("hello")
        assert "binary" in refusal(audio)[1]
    with server.socket("a/audio") as audio, pytest.raises(ConnectionClosed):
        audio.send(bytes(17 << 20))
        until(audio, "never")
    with server.frames("a") as frames:
        push(server, "a", np.r_[np.full((2048, 4), np.nan, "f4"), scene()])
        assert "NaN" in until(frames, "frame")["warnings"][0]
        assert are_at(until(frames, lambda m: m.get("seq") == 8)["tracks"], 60)


def test_a_stuck_subscriber_loses_only_its_own_oldest_frames_and_a_fast_push_loses_nothing(server):
    server.create("a")
    narrow = narrow_socket(server.port)
    with server.frames("a", sock=narrow, max_queue=1) as stuck, server.frames("a") as quick:
        assert push(server, "a", np.tile(scene(seconds=2.048), (60, 1)), 1 << 20)["frames"] == 960
        assert [until(quick, "frame")["seq"] for _ in range(960)] == list(range(960))
        messages = []
        until(stuck, lambda m: messages.append(m) or m.get("seq") == 959)
    lost = sum(m["frames"] for m in messages if m["type"] == "dropped")
    assert lost > 500
    assert lost + sum(m["type"] == "frame" for m in messages) == 960
    metrics = server.metrics()
    assert metrics['sbldoa_dropped_frames_total{stream="a"}'] == lost
    assert metrics['sbldoa_dropped_blocks_total{stream="a"}'] == 0


def test_a_new_connection_carries_on_from_the_very_next_sample(server):
    samples = scene()
    server.create("a")
    with server.frames("a") as frames:
        for part in np.split(samples, [3000, 3100, 20_000]):
            push(server, "a", np.r_[part.ravel(), np.float32([9])])  # Ends inside a sample.
        for expected in Localizer(RING, RATE).process(samples):
            frame = until(frames, "frame")
            assert (frame["seq"], frame["time_s"]) == (expected.seq, expected.time_s)
            assert frame["levels_db"] == pytest.approx(expected.levels_db, abs=0.01)
    assert server.stream("a")["dropped_blocks"] == 0


def test_after_a_stop_the_old_sources_do_not_come_back(server):
    server.create("a", hold_s=0.2)
    with server.frames("a") as frames:
        push(server, "a", scene(60))  # Ends inside a block.
        [old] = until(frames, lambda m: m.get("seq") == 14)["tracks"]
        time.sleep(0.3)
        push(server, "a", np.r_[noisy(np.zeros((RATE, 4))), scene(200)])
        resumed = [until(frames, "frame") for _ in range(20)]
    assert not any(frame["tracks"] or frame["sources"] for frame in resumed[:7])
    assert resumed[0]["time_s"] == pytest.approx(2.128)
    assert are_at(resumed[-1]["tracks"], 200) and resumed[-1]["tracks"][0]["id"] > old["id"]


@pytest.mark.parametrize(("remember_s", "later_id"), [(60, 1), (0, 2)])
def test_a_talker_is_remembered_through_a_stop(server, remember_s, later_id):
    server.create("a", hold_s=0.2, remember_s=remember_s)
    with server.frames("a") as frames:
        push(server, "a", scene(60))
        time.sleep(0.3)
        push(server, "a", scene(60))
        [track] = until(frames, lambda m: m.get("seq") == 28)["tracks"]
    assert track["id"] == later_id


def test_no_tables_are_built_on_the_event_loop():
    launcher = patched(
        "import sys, threading\n"
        "from sbldoa.audio import tables\n"
        "real = tables.sbl_tables\n"
        "def logged(*arguments):\n"
        "    print('Tables on', threading.current_thread().name, file=sys.stderr)\n"
        "    return real(*arguments)\n"
        "tables.sbl_tables = logged\n"
    )
    good = scene(array=sbldoa.Array.ring(6, 0.04), seconds=1.024)
    invalid, dead, copied = good.copy(), good.copy(), good.copy()
    invalid[9000, 0], dead[:, 1], copied[:, 2] = np.nan, 0, good[:, 3]
    with Server("--no-source", *NO_UPLOADS, launcher=launcher) as server:
        server.create("a", array="ring:6:0.04")
        with server.socket("a/audio") as audio:
            audio.send(np.r_[0 * good, good, invalid, dead, good, copied].tobytes())
            eventually(lambda: server.stream("a")["frames"] == 48)
            for top_hz, n_frames in (2000, 64), (3000, 80):
                band = {"band_hz": [300, top_hz]}
                assert server.http.patch("/v1/streams/a", json=band).is_success
                audio.send(np.r_[0 * good, good].tobytes())
                eventually(lambda n=n_frames: server.stream("a")["frames"] == n)
        assert server.log.count("Tables on streams") >= 5
        assert "Tables on MainThread" not in server.log


def test_frames_that_wait_through_a_change_of_band_follow_their_own_grid(server):
    wide = sbldoa.Array.line(8, 0.06)
    samples = scene(60, array=wide, seconds=2.048)
    server.create("a", array=wide.to_dict(), band_hz=[300, 4000])
    with server.frames("a", sock=narrow_socket(server.port), max_queue=1) as slow:
        for top_hz, repeats in (4000, 25), (7900, 2), (4000, 2), (7900, 2):
            assert server.http.patch("/v1/streams/a", json={"band_hz": [300, top_hz]}).is_success
            push(server, "a", np.tile(samples, (repeats, 1)), 1 << 20)
        assert_grids_fit(slow, last_seq=31 * 16 - 1)


def test_an_id_is_refused_in_words(server):
    for stream_id in "-a", "_a", "a" * 65:
        body = {"id": stream_id, "array": "ring:4:0.032", "sample_rate": RATE}
        detail = server.http.post("/v1/streams", json=body).json()["detail"]
        assert "starting with a letter or a digit" in detail and "[A-Z" not in detail


def test_every_field_of_the_schemas_is_described(server):
    schemas = server.http.get("/openapi.json").json()["components"]["schemas"]
    bare = [
        f"{name}.{key}"
        for name, schema in schemas.items()
        for key, field in schema.get("properties", {}).items()
        if not field.get("description")
    ]
    assert bare == []


def test_a_calibrated_array_is_kept_whole_and_applied(server):
    inverted = RING.replace(phases_deg=[0, 180, 0, 0], gains_db=[0, 1, 0, 0], model_error=0.05)
    created = server.create("a", array=inverted.to_dict())
    assert sbldoa.Array.from_dict(created["array"]).to_dict() == inverted.to_dict()
    with server.frames("a") as frames:
        push(server, "a", scene() * np.float32([1, -1.12, 1, 1]))
        assert are_at(until(frames, lambda m: m.get("seq") == 14)["tracks"], 60)


def test_a_definition_is_stored_in_the_lowest_version_that_holds_it():
    for array, version in (RING, 1), (RING.replace(model_error=0.1), 2):
        definition = Definition.of(NewStream(id="a", array=array.to_dict(), sample_rate=RATE))
        assert json.loads(stored := definition.encode())["version"] == version
        assert (b"model_error" in stored) == (version == 2)
        assert Definition.decode(stored).revision == definition.revision


def test_the_simulated_scene_runs_with_or_without_subscribers():
    with Server(*NO_UPLOADS) as server:
        for count in 3, 50:
            before = eventually(lambda: server.stream()["frames"])
            with server.frames() as frames:
                messages = [json.loads(frames.recv(30)) for _ in range(count)]
            for message in messages:
                SCHEMAS[message["type"]].model_validate(message)
            shown = [message for message in messages if message["type"] == "frame"]
            assert shown[0]["seq"] >= before
        assert any(
            are_at(
                frame["tracks"], *azimuths(t for t in frame["truth"] if t["active"]), within_deg=5
            )
            for frame in shown
        )
        assert server.http.delete("/v1/streams/default").status_code == 409
        metrics = server.metrics()
        assert metrics['sbldoa_input_up{stream="default"}'] == 1
        for name in "block_seconds", "latency_seconds", "iterations":
            assert metrics[f"sbldoa_{name}_count"] >= shown[-1]["seq"]
        assert all(json.loads(line)["event"] for line in server.log.splitlines())


def test_a_worker_at_half_speed_drops_old_audio_and_stays_current(wav):
    launcher = with_fault("def fault(_): time.sleep(0.256)")
    with (
        Server(
            "--file", wav(), "--array", "ring:4:0.032", *NO_UPLOADS, launcher=launcher
        ) as server,
        server.frames() as frames,
    ):
        first, start_s = until(frames, "frame"), time.monotonic()
        last = until(frames, lambda m: m.get("time_s", 0) > first["time_s"] + 6)
        assert last["time_s"] - first["time_s"] == pytest.approx(time.monotonic() - start_s, abs=2)
        assert are_at(last["sources"], 60)
        assert server.stream()["dropped_blocks"] > 5


def test_one_streams_failure_leaves_the_others_running():
    launcher = with_fault("def fault(self): 1 / (self.plan.sample_rate != 8000)")
    with Server(*NO_UPLOADS, launcher=launcher) as server:
        server.create("bad", sample_rate=8000)
        with server.socket("bad/audio") as audio:
            audio.send(scene().tobytes())
            assert refusal(audio)[0] == 503
        assert server.stream("bad")["state"] == "failed"
        with server.frames() as frames:
            assert until(frames, "frame")["seq"] < until(frames, "frame")["seq"]
        assert "ZeroDivisionError" in server.log
