"""Keeps secrets and control characters out of what is shown, logged or stored."""

import logging
import re
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

# A query ends at a space, a quote or a brace, except inside a word or a header's value.
_QUERY = r"""(?:[^\s'"}]|'(?=\w)|(?:(?<=Bearer)|(?<=Basic)|(?<=Token)|(?<=;)) )*"""
_CURL_OPTIONS = re.compile(rf"/?\bvsicurl(?:/?\?|/(?=[\w.]+=))({_QUERY})")
_URL_QUERY = re.compile(rf"((?:\b(?:https?|ftps?)://|/vsicurl)[^\s?#]*)[?#]({_QUERY})", re.I)
_BARE_QUERY = re.compile(r"""((?<![^\s'"])[^\s/?]+\.\w+)(?:\?|%3[Ff])[^\s'"]+?(?=[:,])""")
_USER = re.compile(r"(://|%3A%2F%2F)([^/?\s]*|[^/?:\s]+:(?!\d+[/?])[^?\s]*)(?:@|%40)", re.I)
_PASSWORD = re.compile(r"""\b((?:password|pwd|api_key)=)('[^']*'|[^\s,;'"]+)""", re.I)
_UNPRINTABLE = re.compile(r"[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_MIN_SECRET = 6
"""A shorter piece of a query, such as "1", would be found in any message."""

_lock = threading.Lock()
_known_secrets: Counter[str] = Counter()


def redact(text: str) -> str:
    """Remove the password and the query, which may hold a signature, from each URL in the text."""
    secrets = _find_secrets(text)
    text = _CURL_OPTIONS.sub(lambda found: f"/vsicurl/{_url_among(found[1])}", text)
    text = _USER.sub(r"\1", text)
    text = _URL_QUERY.sub(r"\1", text)
    return _remove(secrets, _PASSWORD.sub(r"\1...", text))


def printable(text: str) -> str:
    """Redact a message, and spell out each character that a terminal or a log would act on."""
    with _lock:
        secrets = set(_known_secrets)
    text = _BARE_QUERY.sub(r"\1", _remove(secrets, redact(text)))
    return _UNPRINTABLE.sub(lambda found: _escape(found[0]), text)


@contextmanager
def hiding(names: Iterable[str]) -> Iterator[None]:
    """Have `printable` find the queries of these names also where no URL surrounds them.

    GDAL's messages often name a file by what follows its last slash, which may lie in the query.
    """
    secrets = Counter(secret for name in names for secret in _find_secrets(name))
    global _known_secrets
    with _lock:
        _known_secrets += secrets
    try:
        yield
    finally:
        with _lock:
            _known_secrets -= secrets


@contextmanager
def filtered_logs(package: str) -> Iterator[None]:
    """Make printable whatever the modules of a package log while the body runs."""
    # A filter does not see the records of child loggers, so each logger needs its own.
    names = [name for name in [*logging.root.manager.loggerDict] if name.split(".")[0] == package]
    loggers, log_filter = [logging.getLogger(name) for name in names], _PrintableFilter()
    for logger in loggers:
        logger.addFilter(log_filter)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(log_filter)


class _PrintableFilter(logging.Filter):
    def filter(self, record: logging.LogRecord) -> bool:
        def clean(value: Any) -> Any:
            text = str(value)
            return value if (shown := printable(text)) == text else shown

        if record.args and isinstance(record.args, tuple):
            record.args = tuple(map(clean, record.args))
        else:
            record.msg, record.args = printable(record.getMessage()), ()
        return True


def _url_among(options: str) -> str:
    """Return the URL in the options of `/vsicurl?`. The others may be cookies and passwords."""
    url = re.search(r"(?:^|&)url=([^&]*)", options)
    return re.split("[?#]", unquote(url[1]))[0] if url else ""


def _find_secrets(name: str) -> set[str]:
    """Return each query in a name, and the end of it that GDAL would take for a file's name."""
    if "?" not in name:
        return set()
    queries = [found[1] for found in _CURL_OPTIONS.finditer(name)]
    for spelling in (name, unquote(name)):
        queries += [found[2] for found in _URL_QUERY.finditer(spelling)]
    queries += [option for query in queries for option in query.split("&") if "url=" in option]
    pieces = {piece for query in queries for piece in (query, query.rpartition("/")[2])}
    # GDAL's messages put a colon or a comma after a name. A plain file's name is no secret.
    pieces = {piece.rstrip(":,") for piece in pieces}
    return {p for p in pieces if len(p) >= _MIN_SECRET and not re.fullmatch(r"[^=%]*\.\w{2,4}", p)}


def _remove(secrets: set[str], text: str) -> str:
    """Remove each of the secrets where it follows a question mark or begins a word."""
    for secret in sorted(secrets, key=len, reverse=True):
        if secret in text:
            text = text.replace(f"?{secret}", "")
            text = re.sub(rf"""(?<![^\s'"`]){re.escape(secret)}""", "...", text)
    return text


def _escape(character: str) -> str:
    is_stray_byte = "\udc80" <= character <= "\udcff"  # how Python holds a name that is not UTF-8
    return f"\\x{ord(character) & 0xFF:x}" if is_stray_byte else ascii(character)[1:-1]
