"""Each event's start and end, posted as JSON to an address that the operator gives."""

import time
from dataclasses import dataclass, field
from typing import Annotated

from sbldoa.errors import InputError
from sbldoa.flags import Flag
from sbldoa.outputs.sink import Notice, Sink, SinkContext

PAUSES_S = 0.5, 2.0, 8.0  # Before each retry.
TIMEOUT_S = 5.0
_TRANSIENT = 408, 429  # With those from 500, the statuses that are worth a retry.


@dataclass
class Webhook(Sink):
    """Messages go one at a time, in order.

    Once one is given up, each later one gets a single attempt until one succeeds, so that a dead
    receiver builds up little backlog.
    """

    name = "webhook"
    notices = "start", "end"

    webhook: Annotated[str | None, Flag("POST each event's start and end here.", "URL")] = field(
        default=None, repr=False
    )

    @property
    def problem(self) -> str | None:
        return self._failure and f"The webhook loses events: {self._failure}."

    def open(self, context: SinkContext) -> None:
        import httpx

        try:
            self._url = url = httpx.URL(self.webhook or "")
            if url.scheme not in ("http", "https") or not url.host or (url.port or 0) > 65_535:
                raise ValueError
        except (httpx.InvalidURL, ValueError):
            # The message leaves the URL out, as it may be secret.
            raise InputError(
                "--webhook takes an address like http://127.0.0.1:9000/hook."
            ) from None
        headers = {"Content-Type": "application/json"}
        self._http = httpx.Client(headers=headers, timeout=TIMEOUT_S, follow_redirects=False)
        self._failure: str | None = None
        self._is_down, self._lose = False, context.lose

    def notify(self, notice: Notice) -> None:
        for pause_s in (0.0,) if self._is_down else (0.0, *PAUSES_S):
            time.sleep(pause_s)
            failure, is_transient = self._post(notice.message.text())
            if not is_transient:
                break
        self._failure, self._is_down = failure, is_transient
        if failure:
            self._lose(failure)

    def close(self) -> None:
        self._http.close()

    def _post(self, text: str) -> tuple[str | None, bool]:
        """Return what went wrong, and whether to try again. The answer's body is never read."""
        import httpx

        try:
            with self._http.stream("POST", self._url, content=text) as answer:
                status = answer.status_code
        except httpx.TransportError as error:
            return f"it does not answer ({type(error).__name__})", True
        failure = None if answer.is_success else f"it answers with the status {status}"
        return failure, status >= 500 or status in _TRANSIENT
