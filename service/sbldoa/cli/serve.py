"""`sbldoa serve`."""

import sys
from pathlib import Path
from typing import Annotated, Any

from sbldoa.cli import options as o
from sbldoa.cli.options import option
from sbldoa.errors import InputError

Address = Annotated[str | None, option("Send this stream as ODAS does.", metavar="HOST:PORT")]


def serve(
    array: o.ArrayName = None,
    device: o.Device = None,
    file: o.File = None,
    no_source: Annotated[bool, option("Only take streams through the API.", "--no-source")] = False,
    channels: o.Channels = None,
    rotate: o.Rotate = 0.0,
    mirror: o.Mirror = False,
    facing: o.Facing = None,
    format: o.Format = None,
    rate: o.Rate = None,
    input_channels: o.InputChannels = None,
    loop: Annotated[bool, option("Replay --file when it ends.")] = True,
    sources: o.Sources = None,
    band_hz: o.Band = None,
    block_s: o.BlockS = None,
    sensitivity_db: o.SensitivityDb = None,
    hold_s: o.HoldS = None,
    ignore: o.Ignore = None,
    stream_id: Annotated[str, option("The name of this server's own stream.")] = "default",
    host: Annotated[str, option("The address to bind to.")] = "127.0.0.1",
    port: Annotated[int, option("0 picks a free one.", min=0, max=65535)] = 8000,
    token: Annotated[str | None, option("Required by all routes but the health checks.")] = None,
    allow_no_token: Annotated[
        bool, option("Bind beyond loopback without one.", "--allow-no-token")
    ] = False,
    allow_origin: Annotated[
        list[str] | None, option("An origin whose pages may call; repeatable.")
    ] = None,
    tls_cert: Annotated[Path | None, option("Serve HTTPS with this PEM certificate.")] = None,
    tls_key: Annotated[Path | None, option("Its private key.")] = None,
    max_streams: Annotated[int, option("Streams that may exist.", min=1)] = 256,
    max_subscribers: Annotated[int, option("Frame connections at once.", min=1)] = 1024,
    max_upload_mb: Annotated[int, option("The largest upload.", min=1)] = 1024,
    upload_timeout_s: Annotated[float, option("The longest computation for one.", min=0.1)] = 300,
    frame_log: Annotated[Path | None, option("Append every frame to this JSON-lines file.")] = None,
    log_json: Annotated[bool | None, option("JSON logs; the default unless on a terminal.")] = None,
    odas_tracks: Address = None,
    odas_candidates: Address = None,
    nats: Annotated[
        str | None, option("Share streams through this NATS server.", metavar="URL")
    ] = None,
    nats_credentials: Annotated[Path | None, option("A NATS .creds file.")] = None,
    nats_tls_ca: Annotated[
        Path | None, option("The authority that signed NATS's certificate.")
    ] = None,
    nats_tls_cert: Annotated[Path | None, option("A client certificate for NATS.")] = None,
    nats_tls_key: Annotated[Path | None, option("Its private key.")] = None,
    workers: Annotated[int, option("Processes on this port; needs --nats.", min=1, max=256)] = 1,
) -> None:
    """Serve live directions and the dashboard. With no input, a simulated scene plays."""
    from sbldoa.server.config import Config, NatsConfig

    secured = nats_credentials, nats_tls_ca, nats_tls_cert, nats_tls_key
    config = Config(
        host=host,
        port=port,
        token=token,
        allow_no_token=allow_no_token,
        allowed_origins=tuple(origin.rstrip("/") for origin in allow_origin or ()),
        tls_cert=tls_cert,
        tls_key=tls_key,
        max_streams=max_streams,
        max_subscribers=max_subscribers,
        max_upload_mb=max_upload_mb,
        upload_timeout_s=upload_timeout_s,
        stream_id=stream_id,
        frame_log=frame_log,
        odas_tracks=_address("--odas-tracks", odas_tracks),
        odas_candidates=_address("--odas-candidates", odas_candidates),
        nats=NatsConfig(nats, *secured) if nats else None,
        workers=workers,
        log_json=not sys.stderr.isatty() if log_json is None else log_json,
    )
    from sbldoa.acquisition.simulator import DEMO_ARRAY, Simulator
    from sbldoa.acquisition.source import AudioSource, Paced
    from sbldoa.geometry.array import columns_for
    from sbldoa.server import serve as server
    from sbldoa.server.inputs import OwnInput

    simulated = device is None and file is None
    if no_source:
        if not simulated:
            raise InputError("--no-source contradicts --device and --file; leave one out.")
        server.serve(config, None)
    geometry = o.load_array(
        array or (DEMO_ARRAY if simulated else None), channels, rotate, mirror, facing
    )
    settings = o.settings(sources, band_hz, block_s, sensitivity_db, hold_s, ignore)
    source: AudioSource
    if simulated:
        simulator = Simulator(geometry, sample_rate=rate or 16_000)
        source = Paced(simulator)
    else:
        source = o.paced(o.open_input(geometry, device, file, format, rate, input_channels, loop))
    columns_for(geometry, source.n_channels, source.name)

    def add_truth(frame: dict[str, Any]) -> None:
        frame["truth"] = simulator.truth(frame["time_s"])

    server.serve(
        config, OwnInput.of(source, stream_id, geometry, settings, add_truth if simulated else None)
    )


def _address(flag: str, text: str | None) -> tuple[str, int] | None:
    if text is None:
        return None
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"{flag} takes HOST:PORT, such as 127.0.0.1:9000, not {text!r}.")
    return host.strip("[]"), int(port)
