"""Keeping credentials out of what we show, raise and store."""

import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import unquote

# A password may hold a slash, but digits and a slash after the colon are a port.
_USER = re.compile(r"(?<=://)(?:[^/\s]*|[^/\s:@]*:(?!\d*/)[^\s@]*)@")
_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*")
_SECRET_NAME = re.compile(r"key|secret|token|pass|auth|cred|sig|sas|cookie|header|conn", re.I)


def without_secrets(text: str, options: Mapping[str, Any] | None = None, url: str = "") -> str:
    """`text` without the user and query parts of URLs, or any secret in `options` or `url`."""
    text = _QUERY.sub(r"\1", _USER.sub("", text))
    for secret in sorted({*_secrets(options or {}, False), *_in_url(url)}, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def _in_url(url: str) -> Iterator[str]:
    """Backends quote these parts on their own, as in "invalid bucket name"."""
    user = _USER.search(url)
    words = re.split(r"[:/@]", user[0]) if user else []
    values = [pair.rpartition("=")[2] for pair in url.partition("?")[2].split("&")]
    for word in words + [value for value in values if len(value) > 7]:
        if len(word) > 3:
            yield from (word, unquote(word))


def _secrets(value: Any, secret: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _secrets(inner, secret or bool(_SECRET_NAME.search(str(name))))
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _secrets(inner, secret)
    elif secret and isinstance(value, str) and len(value) > 3:
        yield value
        # "Bearer <token>" may be quoted without its first word.
        yield from (word for word in value.split()[1:] if len(word) > 7)
