"""Keeping credentials out of what we show, raise and store."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

_USER = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*")
_SECRET_NAME = re.compile(r"key|secret|token|pass|auth|cred|sig|sas|cookie|header|conn", re.I)


def without_secrets(text: str, options: Mapping[str, Any] | None = None) -> str:
    """`text` without the user and query parts of URLs, or any secret among storage options."""
    for secret in sorted(_secrets(options or {}, False), key=len, reverse=True):
        text = text.replace(secret, "***")
    return _QUERY.sub(r"\1", _USER.sub("", text))


def _secrets(value: Any, secret: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _secrets(inner, secret or bool(_SECRET_NAME.search(str(name))))
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _secrets(inner, secret)
    elif secret and isinstance(value, str) and len(value) > 3:
        yield value
