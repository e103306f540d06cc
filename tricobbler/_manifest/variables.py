"""`${VAR}` and `${VAR:-default}`. Manifests keep them unexpanded; `$${` is a literal `${`."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from tricobbler._base.secrets import Secrets, is_credential, looks_random, looks_secret, without_credentials
from tricobbler._manifest import env_files
from tricobbler._manifest.problems import Where

_REFERENCE = re.compile(r"\$\$\{|\$\{(?:([A-Za-z_][A-Za-z0-9_]*)(?::-([^{}]*))?\})?")
_TEXT_KEYS = ("model", "base_url", "url", "address")
_MAPPING_KEYS = ("headers", "env")


def expand(text: str) -> str:
    """`text` with its references replaced, once."""

    def value(found: re.Match[str]) -> str:
        return "${" if found[1] is None else os.environ.get(found[1]) or found[2] or ""

    return _REFERENCE.sub(value, text)


def names_in(text: str) -> list[str]:
    """The variables that `text` refers to, each once."""
    return list(dict.fromkeys(found[1] for found in _REFERENCE.finditer(text) if found[1]))


def expand_values(mapping: Mapping[str, str]) -> dict[str, str]:
    """`env` or `headers` with its references replaced."""
    return {key: expand(value) for key, value in mapping.items()}


def _texts(settings: Mapping[str, Any]) -> Iterator[tuple[Where, str]]:
    yield from (((key,), settings[key]) for key in _TEXT_KEYS if key in settings)
    yield from (((key, name), text) for key in _MAPPING_KEYS for name, text in settings.get(key, {}).items())
    yield from ((("args", place), text) for place, text in enumerate(settings.get("args", ())))


def malformed(settings: Mapping[str, Any]) -> Iterator[tuple[Where, str]]:
    """A mistake for each `${` in an agent's or a server's settings that starts no reference."""
    for where, text in _texts(settings):
        if any(found[0] == "${" for found in _REFERENCE.finditer(text)):
            yield where, "malformed ${...}; write ${VAR} or ${VAR:-default}, or $${ for the characters themselves"


def unusable(settings: Mapping[str, Any], folder: Path) -> Iterator[tuple[Where, str]]:
    """A mistake for each variable that is not set, and for each value that cannot be sent where it goes."""
    for where, text in _texts(settings):
        names = [found[1] for found in _REFERENCE.finditer(text) if found[1] and found[2] is None]
        unset = [name for name in names if name not in os.environ]
        for name in unset:
            fix = way_to_set(name, folder, f"set it, or write ${{{name}:-default}}")
            yield where, f"the environment variable {name} is not set; {fix}"
        value = expand(text)
        if unset:
            continue
        if where[0] == "headers" and not (re.fullmatch(r"[\w-]+", str(where[1]), re.ASCII) and is_header_value(value)):
            yield where, f"the header {where[1]!r} cannot be sent; use one line of printable ASCII"
        elif where[0] == "env" and (not where[1] or "=" in str(where[1]) or "\0" in f"{where[1]}{value}"):
            yield where, f"{where[1]!r} cannot be an environment variable; remove any = from its name and any NUL"
        elif where[0] == "base_url" and not value and text.endswith(":-}"):
            continue  # The one way to say "OpenAI if unset". A variable that is empty by accident must not mean that.
        elif where[0] in ("base_url", "url") and not _is_http(value):
            yield (
                where,
                f"{where[0]} is {'not an HTTP address' if value else 'empty'}; give it as http://HOST:PORT/PATH",
            )
        elif where[0] == "model" and not value:
            yield where, "the model's name is empty; set the variable that it names"


def way_to_set(name: str, folder: Path, otherwise: str) -> str:
    """The fix for a variable that is not set. `folder` is the manifest's."""
    holder = env_files.holder_of(name, dict.fromkeys([folder, Path.cwd()]))
    if holder is None:
        return otherwise
    flag, key = os.path.relpath(holder), os.path.relpath(holder, folder)
    return f"{flag} has it, so pass --env-file {flag}, or write execution: {{env_file: {key}}}"


def _is_http(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def is_header_value(text: str) -> bool:
    """Whether `text` can go into an HTTP header as it is."""
    return text.isascii() and text.strip().isprintable()


def declare_secrets(settings: Mapping[str, Any], secrets: Secrets) -> None:
    """Mask keys, what headers take from the environment, what looks secret in `env`, and passwords in URLs."""
    for where, text in _texts(settings):
        for found in _REFERENCE.finditer(text) if where[0] in _MAPPING_KEYS else ():
            value = os.environ.get(found[1] or "", "")
            if where[0] == "headers" or looks_secret(str(where[1])) or looks_random(value):
                secrets.add(value)
        if where[0] in _MAPPING_KEYS and looks_secret(str(where[1])):
            secrets.add(re.sub(r"^(Bearer|Basic) ", "", expand(text)))
        secrets.add_urls(expand(text))
    secrets.add(os.environ.get(settings.get("api_key_env", ""), ""))


def for_a_key(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that may hold variables, as a cache key has them: expanded, but for what is surely a credential."""

    def expanded(text: str, name: str = "") -> str:
        if is_credential(name) and _REFERENCE.search(text):
            return ""
        others = _REFERENCE.sub(lambda found: "" if is_credential(found[1] or "") else found[0], text)
        return without_credentials(expand(others))

    found: dict[str, Any] = {key: expanded(settings[key]) for key in ("model", "base_url", "url") if key in settings}
    for key in settings.keys() & {"env", "headers"}:
        found[key] = {name: expanded(text, name) for name, text in sorted(settings[key].items())}
    if "args" in settings:
        found["args"] = [expanded(text) for text in settings["args"]]
    return dict(sorted(found.items()))
