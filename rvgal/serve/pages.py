"""Drawn reports, shared by their viewers, since drawing one costs as much as many predictions."""

import time
from collections.abc import Callable, Hashable
from threading import Lock
from typing import NamedTuple
from uuid import uuid4

MOST_PAGES = 32
LEAST_REST_SECONDS, REST_RATIO = 1.0, 5  # so a page takes at most a sixth of the server's time


class Page(NamedTuple):
    text: bytes
    tag: str
    state: object  # of what was drawn
    drawn_at: float
    rests_until: float

    def seconds_behind(self, state: object) -> float:
        return 0 if self.state == state else time.monotonic() - self.drawn_at


class Pages:
    def __init__(self) -> None:
        self._pages: dict[Hashable, Page] = {}
        self._lock = Lock()

    def get(self, key: Hashable, state: object, render: Callable[[], str]) -> Page:
        with self._lock:
            page, started = self._pages.get(key), time.monotonic()
            if page is None or (page.state != state and started > page.rests_until):
                text, ended = render().encode(errors="replace"), time.monotonic()
                rest = max(LEAST_REST_SECONDS, REST_RATIO * (ended - started))
                page = Page(text, f'"{uuid4().hex}"', state, started, ended + rest)
            self._pages.pop(key, None)
            self._pages[key] = page
            if len(self._pages) > MOST_PAGES:
                del self._pages[next(iter(self._pages))]
            return page
