"""One stream's connection to the broker. Paho's thread keeps it up, so nothing here waits."""

import logging
import secrets
import ssl
import sys
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from sbldoa.outputs.mqtt import topics

MOST_WAITING = 1000  # Events that the broker has not acknowledged.
_KEEP_ALIVE_S = 20
_LONGEST_PAUSE_S = 10  # Between attempts to connect.

log = logging.getLogger("sbldoa")


class Broker(NamedTuple):
    host: str
    port: int
    user: str | None
    password: str | None
    tls: ssl.SSLContext | None


class Link:
    """Events wait through an outage. Retained messages do not, and are all sent again after it.

    Attributes:
        problem: What is wrong with the broker, if anything.
    """

    def __init__(
        self, broker: Broker, stream_id: str, prefix: str, lose: Callable[[str], None]
    ) -> None:
        self.problem: str | None = None
        self._stream_id, self._lose = stream_id, lose
        self._filters = topics.own_filters(stream_id, prefix)
        self._available = topics.topic(stream_id, "available")
        self._retained: dict[str, str] | None = None
        self._found: set[str] = set()  # Topics that the broker may hold.
        self._events: list[MQTTMessageInfo] = []
        # Paho would send these ahead of its CONNECT packet, and the broker would hang up.
        self._early: list[str] | None = []  # Events from before the first connection.
        self._lock, self._is_closed = threading.Lock(), False
        client = self._client = Client(CallbackAPIVersion.VERSION2, f"sbldoa{secrets.token_hex(8)}")
        client.on_connect, client.on_connect_fail = self._connected, self._failed
        client.on_disconnect, client.on_message = self._disconnected, self._arrived
        if broker.user:
            client.username_pw_set(broker.user, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls)
        client.will_set(self._available, topics.OFFLINE, qos=1, retain=True)
        client.reconnect_delay_set(1, _LONGEST_PAUSE_S)
        client.connect_async(broker.host, broker.port, _KEEP_ALIVE_S)
        client.loop_start()

    def send_event(self, text: str) -> None:
        if self._count_waiting() >= MOST_WAITING:
            return self._lose(f"the broker {self.problem or 'is too slow'}")
        with self._lock:
            if self._early is None:
                self._publish_event(text)
            else:
                self._early.append(text)

    def retain(self, messages: Mapping[str, str]) -> None:
        """Make these the stream's retained messages, and clear the others."""
        with self._lock:
            before, self._retained = self._retained or {}, dict(messages)
            self._publish({k: v for k, v in messages.items() if before.get(k) != v})

    def go_offline(self) -> None:
        self.retain((self._retained or {}) | {self._available: topics.OFFLINE})

    def close(self, deadline_s: float) -> None:
        """Disconnect, which cancels the last will. The deadline is on `time.monotonic`.

        The broker answers in order, so it has taken all else once it confirms the unsubscription.
        Closing with its messages unread would reset the connection, and set off the will.
        """
        with self._lock:
            self._is_closed = True
        is_confirmed = threading.Event()
        self._client.on_unsubscribe = lambda *_: is_confirmed.set()
        if self._client.is_connected():
            self._client.unsubscribe(self._filters)
            is_confirmed.wait(deadline_s - time.monotonic())
        while self._client.is_connected() and self._count_waiting():
            if time.monotonic() >= deadline_s:
                break
            time.sleep(0.01)
        for _ in range(self._count_waiting()):
            self._lose("the broker did not take it in time")
        self._client.disconnect()
        # Paho's thread may be in the middle of connecting, which nobody should wait for.
        threading.Thread(target=self._client.loop_stop, daemon=True).start()

    def _count_waiting(self) -> int:
        with self._lock:
            self._events = [sent for sent in self._events if not sent.is_published()]
            return len(self._events) + len(self._early or [])

    def _publish_event(self, text: str) -> None:
        sent = self._client.publish(topics.topic(self._stream_id, "events"), text, qos=1)
        sent.rc = MQTTErrorCode.MQTT_ERR_SUCCESS  # With no connection it is queued all the same.
        self._events.append(sent)

    def _publish(self, changed: Mapping[str, str]) -> None:
        """An empty retained message removes the broker's, and Home Assistant's entity."""
        if self._retained is not None and self._client.is_connected():
            cleared = dict.fromkeys(self._found - {*self._retained}, "")
            for topic, payload in {**cleared, **changed}.items():
                self._client.publish(topic, payload, retain=True)
            self._found = {*self._retained}

    def _connected(self, client: Client, _: Any, __: Any, reason: ReasonCode, ___: Any) -> None:
        if reason.is_failure:
            return self._note(f"refuses the connection ({reason})")
        if self.problem:
            log.info("The MQTT broker is connected", extra={"stream": self._stream_id})
        self.problem = None
        with self._lock:
            self._publish(self._retained or {})
            for text in self._early or []:
                self._publish_event(text)
            self._early = None
            if not self._is_closed:
                client.subscribe([(pattern, 0) for pattern in self._filters])

    def _arrived(self, _: Client, __: Any, message: MQTTMessage) -> None:
        """Clear the zones of an earlier run, and undo the late will of an earlier connection."""
        with self._lock:
            if message.retain:
                self._found.add(message.topic)
            is_online = (self._retained or {}).get(self._available) == topics.ONLINE
            is_wrong = is_online and message.payload == topics.OFFLINE.encode()
            if not self._is_closed:
                self._publish({self._available: topics.ONLINE} if is_wrong else {})

    def _failed(self, *_: Any) -> None:
        error = sys.exception()  # Paho calls this while it handles the error.
        is_tls = isinstance(error, ssl.SSLError)
        self._note("fails the TLS handshake" if is_tls else "cannot be reached", str(error))

    def _disconnected(self, *_: Any) -> None:
        self._note(self.problem or "has closed the connection")

    def _note(self, problem: str, cause: str = "") -> None:
        if problem != self.problem and not self._is_closed:
            log.warning(
                f"The MQTT broker {problem}", extra={"stream": self._stream_id, "cause": cause}
            )
        self.problem = problem
