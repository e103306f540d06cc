"""Masking of secrets in the text that the framework writes."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, unquote

MASK = "***"
TOKEN_PREFIX = "tcb_mcp_"
"""Attempts' own tokens are known by their shape, so that masking does not slow down as a run mints more."""
_TOKEN = re.compile(TOKEN_PREFIX + r"[0-9a-f]+")
_SECRET_WORDS = "KEY|TOKEN|SECRET|PASSWORD|PASSWD|PASSPHRASE|CREDENTIAL|AUTHORIZATION"
_SECRET_NAME = re.compile(rf"(?i:(?:{_SECRET_WORDS})S?(?![A-Z]))|(?:{_SECRET_WORDS.title()})s?(?![a-z])")
_ANY_KEY = re.compile(r"(?i)^(?!.*(api|access|secret|private|auth|licen[sc]e|token|pass|credential)).*key")
_IN_URL = re.compile(
    r"://[^/:@\s]*:([^/\s]+)@|://([\w.~%-]{20,})@|[?&;][^=&;\s]*(?:key|token|secret|password|pwd|sig)=([^&;\s]+)"
    r"|(?:^|\s)(?:password|pwd)=([^&;\s]+)",
    re.IGNORECASE,
)
_CREDENTIAL_NAME = re.compile(
    r"(?:^|_)(?:(?:API|ACCESS|SECRET|PRIVATE|SUBSCRIPTION|LICEN[SC]E)_?KEY|SECRET|PASSWORD|PASSWD|PASSPHRASE|AUTHORIZATION"
    r"|(?<!PAGE_)(?<!NEXT_)(?<!STOP_)(?<!SYNC_)(?<!CONTINUATION_)TOKEN)$"
)
_CREDENTIAL_IN_URL = re.compile(r"(?<=:)[^/:@\s]+(?=@)|(?<=[?&;])(?:api[_-]?key|access_token|password)=[^&;\s]+", re.I)
_RANDOM_LOOKING = re.compile(r"sk-\S+|(?=.*\d)(?=.*[A-Za-z])[\w+=-]{16,}")
# Masking a shorter value would garble ordinary words, and servers that need no key get ones like "none".
_SHORTEST = 8


def looks_secret(name: str) -> bool:
    """Whether a variable or header of this name usually holds a secret."""
    return _SECRET_NAME.search(name) is not None


def is_credential(name: str) -> bool:
    """Whether a variable or header of this name surely says only who is asking, and so bears on no result.

    `looks_secret` errs the other way: to mask `SORT_KEY` does no harm, but to overlook a change in it does.
    """
    return _CREDENTIAL_NAME.search(name.upper().replace("-", "_")) is not None


def without_credentials(url: str) -> str:
    """A URL or a connection string without its password or API key."""
    return _CREDENTIAL_IN_URL.sub(MASK, url)


def looks_random(value: str) -> bool:
    """Whether a value has the shape of a key, whatever it is called."""
    return _RANDOM_LOOKING.fullmatch(value) is not None


def _is_secret_parameter(name: str, value: str) -> bool:
    # `sort_key: created_at` is no secret, and masking it would garble every log.
    return looks_secret(name) and (not _ANY_KEY.search(name) or looks_random(value))


class Secrets:
    """The secrets of one run: those in the environment, those that agents declare, and those among its parameters."""

    def __init__(self) -> None:
        self._spellings: tuple[str, ...] = ()
        self._variables_seen = 0
        self.add_environment()

    def add_environment(self) -> None:
        """Mask the secrets that the environment has now."""
        self._variables_seen = len(os.environ)
        for name, value in list(os.environ.items()):
            self.add_urls(value)
            if looks_secret(name):
                self.add(value)
                for each in re.findall(r"[^\s,;\"'\[\]]+", value) if name[-1] in "sS" else ():  # A list of keys.
                    self.add(each)

    def add_parameters(self, value: Any, name: str = "") -> None:
        """Mask what looks like a secret in plain data, at any depth."""
        if isinstance(value, Mapping):
            for key, inner in value.items():
                self.add_parameters(inner, key)
        elif isinstance(value, list):
            for inner in value:
                self.add_parameters(inner, name)
        elif isinstance(value, str):
            self.add_urls(value)
            if _is_secret_parameter(name, value):
                self.add(value)

    def add_urls(self, text: str) -> None:
        """Mask the passwords and keys in any URL or connection string in `text`."""
        if "=" in text or "@" in text:
            for found in _IN_URL.finditer(text):
                secret = found[found.lastindex or 0]
                self.add(secret)
                self.add(unquote(secret))

    def add(self, value: str) -> None:
        """Mask `value` from now on, also where it appears escaped for JSON or a URL."""
        value = value.strip()
        if len(value) < _SHORTEST or value in self._spellings:
            return
        if value.startswith("/") and os.path.exists(value.split(os.pathsep)[0]):  # The path of a key's file.
            return
        spellings = {value, json.dumps(value)[1:-1], quote(value, safe="", errors="replace")}
        spellings.update(line for line in value.splitlines() if len(line) >= 4 * _SHORTEST)
        self._spellings = tuple(sorted({*self._spellings, *spellings}, key=len, reverse=True))

    def mask(self, text: str) -> str:
        """`text` without the secrets."""
        if len(os.environ) != self._variables_seen:  # An agent has loaded more, as with load_dotenv().
            self.add_environment()
        if TOKEN_PREFIX in text:
            text = _TOKEN.sub(MASK, text)
        for spelling in self._spellings:
            if spelling in text:
                text = text.replace(spelling, MASK)
        return text

    def mask_parameters(self, value: Any, name: str = "") -> Any:
        """Like `mask_data`, and without any text whose key says that it is a secret, however short."""
        if isinstance(value, Mapping):
            return {key: self.mask_parameters(inner, key) for key, inner in value.items()}
        if isinstance(value, list):
            return [self.mask_parameters(inner, name) for inner in value]
        if not isinstance(value, str):
            return value
        self.add_urls(value)
        return MASK if looks_secret(name) else self.mask(value)

    def mask_data(self, value: Any) -> Any:
        """Plain data without the secrets."""
        if isinstance(value, dict):
            return {key: self.mask_data(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.mask_data(item) for item in value]
        return self.mask(value) if isinstance(value, str) else value
