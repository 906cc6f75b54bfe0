"""How one server is set up, and the limits that it keeps."""

from __future__ import annotations

import ipaddress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from sbldoa.errors import InputError

MAX_DEFINITION_BYTES = 1 << 18
MAX_JSON_BYTES = 16 << 20
MAX_MESSAGE_BYTES = 16 << 20
MAX_UPLOAD_SAMPLES = 4_000_000_000  # Over all channels, once decoded.
SUBSCRIBER_QUEUE = 128
MAX_PENDING_UPLOADS = 8


@dataclass(frozen=True)
class NatsConfig:
    url: str = field(repr=False)
    credentials: Path | None = None
    tls_ca: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None


@dataclass(frozen=True)
class Config:
    """`sbldoa serve --help` describes each field."""

    host: str = "127.0.0.1"
    port: int = 8000
    token: str | None = field(default=None, repr=False)
    allow_no_token: bool = False
    allowed_origins: tuple[str, ...] = ()
    tls_cert: Path | None = None
    tls_key: Path | None = None
    max_streams: int = 256
    max_subscribers: int = 1024
    max_upload_mb: int = 1024
    upload_timeout_s: float = 300.0
    stream_id: str = "default"
    frame_log: Path | None = None
    odas_tracks: tuple[str, int] | None = None
    odas_candidates: tuple[str, int] | None = None
    nats: NatsConfig | None = None
    workers: int = 1
    log_json: bool = True

    def __post_init__(self) -> None:
        if not is_loopback(self.host) and not self.token and not self.allow_no_token:
            raise InputError(
                f"Binding to {self.host} lets other machines in; set --token (or SBLDOA_TOKEN), "
                "or pass --allow-no-token."
            )
        if self.workers > 1 and self.nats is None:
            raise InputError(
                f"--workers {self.workers} needs --nats URL, through which the workers share "
                "streams; start `nats-server -js` and pass --nats nats://127.0.0.1:4222."
            )
        if self.tls_key and not self.tls_cert:
            raise InputError("--tls-key needs --tls-cert as well.")
        for origin in self.allowed_origins:
            parts = urlsplit(origin)
            if not parts.netloc or origin != f"{parts.scheme}://{parts.netloc}":
                raise InputError(f"Write the origin {origin!r} like https://example.org:8443.")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
