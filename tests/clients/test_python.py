import asyncio
import subprocess
import sys

import numpy as np
import pytest

from sbldoa_client import AsyncClient, Client, ServerError
from tests.support.audio import RING, are_at, scene
from tests.support.processes import Server, free_port
from tests.support.snapshots import PAPER_ARRAY, paper_block


def test_uploads_and_refusals(server, wav):
    client = Client([f"127.0.0.1:{free_port()}", server.url])  # The first replica is down.
    block = paper_block(np.random.default_rng(0), 20)
    assert are_at(client.estimate(block, PAPER_ARRAY, wavelength_m=1.0)["sources"], 87, 92, 165)
    assert are_at(client.locate(wav(), RING)["sources"], 60)
    with pytest.raises(ServerError, match="no stream 'x'") as refused:
        next(client.frames("x"))
    assert refused.value.status == 404
    with pytest.raises(ServerError, match="Cannot reach"):
        Client(f"127.0.0.1:{free_port()}").streams()


def test_async_push_and_subscribe(server):
    async def main():
        client = AsyncClient(server.url)
        await client.create_stream("a", RING, 16000)
        assert (await client.change_stream("a", n_sources=1))["n_sources"] == 1
        messages = client.messages("a")
        await anext(messages)
        await client.push("a", np.split(scene().astype(float), 8))
        async for message in messages:
            if message.get("seq") == 14:
                await messages.aclose()
        await client.delete_stream("a")
        return message

    assert are_at(asyncio.run(main())["tracks"], 60)


def test_a_subscription_outlasts_a_restart():
    with Server() as first:
        messages = Client(first.url).messages()
        next(message for message in messages if message.get("seq", 0) > 3)
    assert next(message for message in messages if message["type"] == "disconnected")
    with Server(port=first.port):
        assert next(message for message in messages if message["type"] == "frame")
        messages.close()


def test_a_script_may_end_with_a_subscription_open(server):
    server.create("a")
    code = f"import sbldoa_client as c; left = c.Client({server.url!r}).messages('a'); next(left)"
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=30)
    assert (ended.returncode, ended.stderr) == (0, "")


def test_the_client_and_the_help_load_no_numerical_stack():
    code = "import sys, sbldoa_client, sbldoa.cli\n"
    code += "print({'numpy', 'numba', 'scipy', 'fastapi'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
