"""Masking of secrets in the text that the framework writes."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

MASK = "***"
TOKEN_PREFIX = "tcb_mcp_"
"""Attempts' own tokens are known by their shape, so that masking does not slow down as a run mints more."""
_TOKEN = re.compile(TOKEN_PREFIX + r"[0-9a-f]+")
_SECRET_NAME = re.compile(r"(?:KEY|TOKEN|SECRET|PASSWORD|PASSWD|CREDENTIALS?|AUTHORIZATION)(?![A-Z])", re.IGNORECASE)
# Masking a shorter value would garble ordinary words, and servers that need no key get ones like "none".
_SHORTEST = 8


def looks_secret(name: str) -> bool:
    """Whether a variable or header of this name usually holds a secret."""
    return _SECRET_NAME.search(name) is not None


class Secrets:
    """The secrets of one run: those in the environment by their names, and those that agents declare."""

    def __init__(self) -> None:
        self._spellings: tuple[str, ...] = ()
        for name, value in os.environ.items():
            if looks_secret(name):
                self.add(value)

    def add(self, value: str) -> None:
        """Mask `value` from now on, also where it appears escaped for JSON or a URL."""
        value = value.strip()
        if len(value) < _SHORTEST or (value.startswith("/") and os.path.exists(value.split(os.pathsep)[0])):
            return
        spellings = {value, json.dumps(value)[1:-1], quote(value, safe="", errors="replace")}
        spellings.update(line for line in value.splitlines() if len(line) >= 4 * _SHORTEST)
        self._spellings = tuple(sorted({*self._spellings, *spellings}, key=len, reverse=True))

    def mask(self, text: str) -> str:
        """`text` without the secrets."""
        if TOKEN_PREFIX in text:
            text = _TOKEN.sub(MASK, text)
        for spelling in self._spellings:
            if spelling in text:
                text = text.replace(spelling, MASK)
        return text

    def mask_named(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Like `mask_data`, and without any text whose key says that it is a secret."""
        is_hidden = {key: isinstance(value, str) and looks_secret(key) for key, value in values.items()}
        return {key: MASK if is_hidden[key] else self.mask_data(value) for key, value in values.items()}

    def mask_data(self, value: Any) -> Any:
        """Plain data without the secrets."""
        if isinstance(value, dict):
            return {key: self.mask_data(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.mask_data(item) for item in value]
        return self.mask(value) if isinstance(value, str) else value
