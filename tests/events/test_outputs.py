import contextlib
import getpass
import json
import os
import re
import shutil
import socket
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from sbldoa import InputError
from sbldoa.outputs import webhook
from sbldoa.outputs.messages import Message
from sbldoa.outputs.mqtt import Mqtt, link
from sbldoa.outputs.sink import SinkQueue
from sbldoa.server.events import presence
from tests.events.scenes import ANN, BO, ZONES, conversation
from tests.support.processes import NO_UPLOADS, Server, eventually, free_port, push

AVAILABLE = "sbldoa/a/available"


class Mosquitto(contextlib.AbstractContextManager):
    """`port` is open to anybody. Further lines of configuration may add a listener."""

    def __init__(self, folder, *lines):
        self.port, self._config = free_port(), folder / "mosquitto.conf"
        head = f"user {getpass.getuser()}", "per_listener_settings true"
        listener = f"listener {self.port} 127.0.0.1", "allow_anonymous true"
        self._config.write_text("\n".join([*head, *listener, *lines, ""]))
        self.url, self.heard = f"mqtt://127.0.0.1:{self.port}", []

    def __enter__(self):
        program = shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin")
        self.process = subprocess.Popen([program, "-c", self._config], stderr=subprocess.DEVNULL)
        self.client, subscribed = Client(CallbackAPIVersion.VERSION2), threading.Event()
        self.client.on_connect = lambda *_: self.client.subscribe("#")
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _, __, m: self.heard.append((m.topic, m.payload.decode()))

        def connects():
            with contextlib.suppress(OSError):
                return self.client.connect("127.0.0.1", self.port) == 0

        eventually(connects)
        self.client.loop_start()
        assert subscribed.wait(10)
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.process.kill()
        self.process.wait()

    def on(self, topic):
        return [payload for name, payload in self.heard if name == topic]

    def held(self):
        """Return what a new subscriber is told."""
        client, held = Client(CallbackAPIVersion.VERSION2), {}
        client.on_message = lambda _, __, m: held.update({m.topic: m.payload.decode()})
        client.connect("127.0.0.1", self.port)
        client.subscribe("#")
        client.publish("last", "")
        while "last" not in held:
            assert client.loop() == 0
        client.disconnect()
        return {topic: payload for topic, payload in held.items() if payload}


@contextlib.contextmanager
def receiver(*statuses):
    """Answers with these statuses in turn, and then with 204. Yields its URL and the requests."""
    posted, answers = [], iter(statuses)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            assert self.headers["Content-Type"] == "application/json"
            posted.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(next(answers, 204))
            self.send_header("Location", "/elsewhere")
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=[0.02], daemon=True).start()
        yield f"http://127.0.0.1:{http.server_port}/hook", posted
        http.shutdown()


@contextlib.contextmanager
def opened(sink):
    losses = []
    with contextlib.closing(SinkQueue(sink, "a", False, lambda: losses.append(1))) as queue:
        yield (lambda **fields: queue.notify("a", Message(fields))), losses


def state(*zone_names):
    return presence.Presence().change(True, zone_names)


@pytest.mark.needs("mosquitto")
def test_a_server_tells_a_broker_and_a_hook_and_leaves_a_will(tmp_path):
    with Mosquitto(tmp_path) as broker, receiver(503) as (url, posted):
        old = "homeassistant/binary_sensor/sbldoa_a/zone_gone/config"
        broker.client.publish(old, "{}", retain=True)
        with Server("--no-source", *NO_UPLOADS, "--mqtt", broker.url, "--webhook", url) as server:
            server.create("a", zones=ZONES)
            eventually(lambda: broker.on(AVAILABLE) and broker.on(old)[-1] == "")
            push(server, "a", conversation())
            eventually(lambda: posted[6:] and broker.on("sbldoa/a/events")[5:])
            assert posted[1:] == list(map(json.loads, broker.on("sbldoa/a/events")))
            assert posted[0] == posted[1]
            ends = [message["event"] for message in posted if message["type"] == "end"]
            assert ends == server.http.get("/v1/streams/a/events").json()["events"]
            eventually(lambda: json.loads(broker.on("sbldoa/a/state")[-1])["speaker"] is None)
            states = list(map(json.loads, broker.on("sbldoa/a/state")))
            assert {
                "speaker": 2,
                "zone": BO,
                "azimuth_deg": pytest.approx(170, abs=4),
                "zones": [BO],
            } in states
            assert len(states) < 15

            configs = {t: json.loads(p) for t, p in broker.held().items() if t.endswith("/config")}
            for topic, config in configs.items():  # As Home Assistant's documents require.
                assert re.fullmatch(
                    r"homeassistant/(binary_)?sensor(/[\w-]+){2}/config", topic, re.A
                )
                assert config["availability_topic"] == AVAILABLE and config["device"]["identifiers"]
                if template := config.get("value_template"):
                    assert re.fullmatch(r"{{ value_json\.(\w+) }}", template)[1] in states[0]
            assert len({config["unique_id"] for config in configs.values()}) == 4
            zones = {
                c["name"]: broker.on(c["state_topic"])
                for c in configs.values()
                if c.get("device_class") == "sound"
            }
            assert zones[BO] == ["OFF", "ON", "OFF"] and zones[ANN][:3] == zones[BO]

            server.http.patch("/v1/streams/a", json={"zones": {ANN: ZONES[ANN]}})
            eventually(lambda: not any("Bo" in topic for topic in broker.held()))
            server.create("b")
            eventually(lambda: "sbldoa/b/state" in broker.held())
            server.http.delete("/v1/streams/b")
            eventually(lambda: not any(re.search("sbldoa.b", topic) for topic in broker.held()))
            push(server, "a", conversation()[:4096])
            eventually(lambda: broker.held()[AVAILABLE] == "online")
            assert server.metrics()['sbldoa_sink_losses_total{sink="webhook"}'] == 0
            server.process.kill()
            eventually(lambda: broker.held()[AVAILABLE] == "offline")
            assert "Traceback" not in server.log and url not in server.log


@pytest.mark.needs("mosquitto")
def test_a_server_that_stops_ends_its_events_and_leaves_no_zone_on(tmp_path):
    with Mosquitto(tmp_path) as broker:
        with Server(*NO_UPLOADS, "--mqtt", broker.url, "--zone", "all=0,360"):
            eventually(lambda: broker.on("sbldoa/default/zones/all")[-1:] == ["ON"])
        eventually(lambda: broker.on("sbldoa/default/available")[-1] == "offline")
        assert broker.held()["sbldoa/default/zones/all"] == "OFF"
        kinds = [json.loads(message)["type"] for message in broker.on("sbldoa/default/events")]
        assert kinds.count("start") == kinds.count("end") > 0


@pytest.mark.needs("mosquitto")
def test_events_wait_for_a_broker_up_to_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(link, "MOST_WAITING", 3)
    broker = Mosquitto(tmp_path)
    with contextlib.ExitStack() as stack:
        with opened(sink := Mqtt(broker.url, "")) as (notify, losses):
            notify(**state("Ann"))
            for number in range(5):
                notify(type="start", event=number)
            eventually(lambda: len(losses) == 2 and "cannot be reached" in (sink.problem or ""))
            stack.enter_context(broker)
            eventually(lambda: broker.on("sbldoa/a/events")[2:] and broker.on(AVAILABLE))
            assert [json.loads(m)["event"] for m in broker.on("sbldoa/a/events")] == [0, 1, 2]
            broker.client.publish(AVAILABLE, "offline", retain=True)  # An old connection's will.
            eventually(lambda: broker.on(AVAILABLE) == ["online", "offline", "online"])
            assert sink.problem is None and all(t.startswith("sbldoa/") for t in broker.held())
        eventually(lambda: broker.held()[AVAILABLE] == "offline")
    assert len(losses) == 2


@pytest.mark.needs("mosquitto")
def test_an_event_never_precedes_the_connect_packet(tmp_path, monkeypatch, caplog):
    with Mosquitto(tmp_path) as broker:
        is_open, is_sent = threading.Event(), threading.Event()

        class Pausing(Client):
            def loop_start(self):
                self.on_socket_open = lambda *_: (is_open.set(), is_sent.wait(10))
                return super().loop_start()

        monkeypatch.setattr(link, "Client", Pausing)
        address, losses = link.Broker("127.0.0.1", broker.port, None, None, None), []
        connection = link.Link(address, "a", "", losses.append)
        assert is_open.wait(10)
        connection.send_event("first")
        is_sent.set()
        assert eventually(lambda: broker.on("sbldoa/a/events")) == ["first"]
        connection.close(time.monotonic() + 5)
    assert not losses and "closed the connection" not in caplog.text


@pytest.mark.needs("mosquitto", "openssl")
def test_tls_and_logins(tmp_path, certificate):
    (cert, key), port, passwords = certificate, free_port(), tmp_path / "passwords"
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "ann", "p@ss/word"], check=True)
    lines = f"certfile {cert}", f"keyfile {key}", f"cafile {cert}", "require_certificate true"
    url = f"mqtts://ann:p%40ss%2Fword@127.0.0.1:{port}"
    files = {"mqtt_tls_ca": cert, "mqtt_tls_cert": cert, "mqtt_tls_key": key}
    with Mosquitto(
        tmp_path, f"listener {port} 127.0.0.1", *lines, f"password_file {passwords}"
    ) as broker:
        for sink, cause in (Mqtt(url), "TLS"), (Mqtt(url.replace("word", ""), **files), "refuses"):
            with opened(sink) as (notify, losses):
                notify(type="start", event=1)
                assert cause in eventually(lambda sink=sink: sink.problem)
            assert losses == [1] and not broker.heard
        with opened(Mqtt(url, **files)) as (notify, _):
            notify(**state())
            eventually(lambda: broker.on(AVAILABLE) == ["online"])


def test_a_stream_goes_offline_when_its_input_stays_lost(monkeypatch):
    watched, now_s = presence.Presence(), time.monotonic()
    assert not watched.change(False, [])["available"]
    assert watched.change(True, [])["available"] and watched.change(False, []) is None
    monkeypatch.setattr(presence.time, "monotonic", lambda: now_s + 11)
    assert not watched.change(False, [])["available"] and watched.change(True, [])["available"]


def test_a_webhook_retries_within_bounds_and_follows_no_redirect(monkeypatch):
    monkeypatch.setattr(webhook, "PAUSES_S", (0, 0))
    with (
        receiver(500, 429, 200, 307, 404, 500, 500, 500, 500) as (url, posted),
        opened(sink := webhook.Webhook(url)) as (notify, losses),
    ):
        for number in range(6):
            notify(type="start", event=number)
        notify(**state())
    assert [message["event"] for message in posted] == [0, 0, 0, 1, 2, 3, 3, 3, 4, 5]
    assert len(losses) == 4 and sink.problem is None


def test_a_webhook_that_never_answers_holds_up_no_caller(monkeypatch):
    monkeypatch.setattr(webhook, "PAUSES_S", ())
    monkeypatch.setattr(webhook, "TIMEOUT_S", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        sink = webhook.Webhook(f"http://127.0.0.1:{silent.getsockname()[1]}/secret")
        with opened(sink) as (notify, losses):
            notify(type="end", event=1)
            assert not losses
            eventually(lambda: losses)
    assert "does not answer" in sink.problem and "secret" not in sink.problem


@pytest.mark.parametrize(
    ("sink", "words"),
    [
        (Mqtt("127.0.0.1:1883"), "mqtt://HOST"),
        (Mqtt("mqtt://ann:secret@127.0.0.1:x"), "mqtt://HOST"),
        (Mqtt(mqtt_discovery="other"), "mqtt://HOST"),
        (Mqtt("mqtt://127.0.0.1", "a/#"), "no \\+ or #"),
        (Mqtt("mqtt://127.0.0.1", mqtt_tls_ca="ca.pem"), "mqtts://"),
        (Mqtt("mqtts://127.0.0.1", mqtt_tls_ca="missing.pem"), "PEM"),
        (webhook.Webhook("secret"), "http://"),
    ],
)
def test_a_bad_address_is_explained(sink, words):
    with pytest.raises(InputError, match=words) as caught, opened(sink):
        pass
    assert "secret" not in str(caught.value)
