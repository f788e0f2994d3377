"""A zarr store on a web server. The `requests` package sees to proxies, passwords, retries and timeouts."""

import asyncio
import logging
import os
import re
import uuid
from collections.abc import AsyncIterator, Iterable
from contextvars import ContextVar
from functools import cache
from http import HTTPStatus
from typing import Any, NoReturn
from urllib.parse import quote, urlsplit

import requests
from requests.adapters import HTTPAdapter
from urllib3.util import Retry
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store

from napari_blinddeconv.errors import InputError, public_url

# Seconds without a byte, while connecting and after that.
_TIMEOUTS = 10, 20
_PASSING = 408, 429, 500, 502, 503, 504
_RETRIES = Retry(total=5, connect=2, read=1, status_forcelist=_PASSING, backoff_factor=0.25, raise_on_status=False)
# `Retry` ends with the headers, so an answer that breaks off after them is asked for this many times.
_ATTEMPTS = 3
_CONNECTIONS = 32
_DESCRIPTIONS = "zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata", ".xml"

_log = logging.getLogger(__name__)
_is_asking = ContextVar("is_asking", default=False)


class WebStore(Store):
    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, url: str) -> None:
        super().__init__(read_only=True)
        self._url = url
        self._served = ""  # a key that the server has
        self._lacks_chunks = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, WebStore) and other._url == self._url

    def __repr__(self) -> str:
        return public_url(self._url)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await asyncio.to_thread(self._content, key, byte_range)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> Any:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._content, key, None) is not None

    async def set(self, key: str, value: Any) -> None:
        self._refuse()

    async def delete(self, key: str) -> None:
        self._refuse()

    def list(self) -> AsyncIterator[str]:
        self._refuse()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        self._refuse()

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise NotImplementedError("A store on a web server can only be read, and not listed.")

    def _content(self, key: str, byte_range: Any) -> bytes | None:
        """None if there is no such file."""
        wanted, part = _range_of(byte_range)
        answer = self._asked(key, {"Range": f"bytes={wanted}", "Accept-Encoding": "identity"} if wanted else {})
        if answer.ok:
            self._served = self._served or key
            return answer.content if answer.status_code == HTTPStatus.PARTIAL_CONTENT else answer.content[part]
        is_chunk = not key.endswith(_DESCRIPTIONS)
        is_hidden = answer.status_code == HTTPStatus.FORBIDDEN and (not is_chunk or self._forbids_only_what_it_lacks())
        if answer.status_code != HTTPStatus.NOT_FOUND and not is_hidden:
            raise InputError(
                f"The server of {self} answers {answer.status_code} for {key}. "
                "Check the URL with its password or token, or try again later."
            )
        if is_chunk and not self._lacks_chunks:
            self._lacks_chunks = True
            _log.warning("%s lacks the chunk %s, and perhaps more. Such chunks are read as empty.", self, key)
        return None

    def _forbids_only_what_it_lacks(self) -> bool:
        """So does a bucket that may not be listed. After a token has expired, everything is forbidden."""
        made_up = self._asked(uuid.uuid4().hex, {})
        return made_up.status_code == HTTPStatus.FORBIDDEN and self._asked(self._served, {}).ok

    def _asked(self, key: str, headers: dict[str, str], attempts: int = _ATTEMPTS) -> requests.Response:
        _is_asking.set(True)
        try:
            parts = urlsplit(self._url)
            url = parts._replace(path=f"{parts.path.rstrip('/')}/{quote(key)}").geturl()
            return _session(os.getpid()).get(url, headers=headers, timeout=_TIMEOUTS)
        except (requests.RequestException, ValueError) as error:
            failure = type(error)  # its message may hold the token
        if failure is requests.exceptions.ChunkedEncodingError and attempts > 1:
            return self._asked(key, headers, attempts - 1)
        raise InputError(
            f"{self} cannot be reached, or its server does not answer in time ({failure.__name__}). "
            "Check the URL, the network and the proxy, or try again later."
        )


def _range_of(request: Any) -> tuple[str, slice]:
    """As HTTP words it, and as a slice for a server that sends the whole file all the same."""
    if request is None:
        return "", slice(None)
    if isinstance(request, RangeByteRequest):
        return f"{request.start}-{request.end - 1}", slice(request.start, request.end)
    if isinstance(request, OffsetByteRequest):
        return f"{request.offset}-", slice(request.offset, None)
    return f"-{request.suffix}", slice(-request.suffix, None)


@cache
def _session(process: int) -> requests.Session:
    """One for each process, since a forked child must not share its parent's connections."""
    session = requests.Session()
    for scheme in ("http://", "https://"):
        session.mount(scheme, HTTPAdapter(pool_maxsize=_CONNECTIONS, max_retries=_RETRIES))
    for name in ("urllib3.connectionpool", "urllib3.util.retry"):
        logging.getLogger(name).addFilter(_without_token)
    return session


def _without_token(record: logging.LogRecord) -> bool:
    """urllib3 logs each request and retry with its query. Other packages' requests are left as they are."""
    if _is_asking.get():
        record.msg, record.args = re.sub(r"\?\S+", "", record.getMessage()), ()
    return True
