"""Where a chat agent's requests go, and which of the environment's keys, headers and proxies are meant for there."""

import importlib.util
import ipaddress
import os
from collections.abc import Mapping
from typing import Any, Self
from urllib.parse import parse_qsl, urlsplit

import attrs

from tricobbler._manifest import variables

_OWN_ADDRESSES = {"OPENAI": "https://api.openai.com/v1", "ANTHROPIC": "https://api.anthropic.com"}
_AZURE_HOSTS = (".openai.azure.com", ".cognitiveservices.azure.com", ".services.ai.azure.com")
_MESSAGES_FIELDS = frozenset({"max_tokens", "thinking", "output_config", "metadata", "stop_sequences", "cache_control"})


@attrs.frozen
class Endpoint:
    """A server. A vendor is the first word of its variables, as in `OPENAI_API_KEY`."""

    url: str
    """Without its query."""
    query: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, definition: Mapping[str, Any]) -> Self:
        """The server of a chat agent."""
        vendor = "ANTHROPIC" if definition["api"] == "messages" else "OPENAI"
        given = variables.expand(definition.get("base_url", ""))
        return cls._at(given or os.environ.get(f"{vendor}_BASE_URL") or _OWN_ADDRESSES[vendor])

    @classmethod
    def _at(cls, address: str) -> Self:
        url, _, query = address.strip().partition("?")
        url = url.rstrip("/").removesuffix("/chat/completions").removesuffix("/responses")
        endpoint = cls(url, tuple(parse_qsl(query, keep_blank_values=True)))
        if endpoint.host.endswith(_AZURE_HOSTS) and not urlsplit(url).path:  # As Azure's portal shows it.
            return cls(f"{url}/openai/v1", endpoint.query)
        return endpoint

    @property
    def host(self) -> str:
        """The server's name or number."""
        try:
            return urlsplit(self.url).hostname or ""
        except ValueError:
            return ""

    @property
    def root(self) -> str:
        """The address as Anthropic's SDK wants it, which adds the version itself."""
        return self.url.removesuffix("/v1")

    @property
    def is_loopback(self) -> bool:
        """Whether it is on this machine."""
        try:
            address = ipaddress.ip_address(self.host)
        except ValueError:
            return f".{self.host}".endswith(".localhost")
        return address.is_loopback or address.is_unspecified

    @property
    def is_azure(self) -> bool:
        """Whether it takes its key as Azure does."""
        return self.host.endswith(_AZURE_HOSTS) or "api-version" in dict(self.query)

    def is_own_address_of(self, vendor: str) -> bool:
        """Whether this is the vendor itself."""
        own = urlsplit(_OWN_ADDRESSES[vendor]).hostname
        return self.url.startswith("https://") and f".{self.host}".endswith(f".{own}")

    def is_meant_by(self, vendor: str) -> bool:
        """Whether the vendor's variables are meant for this server."""
        named = os.environ.get(f"{vendor}_BASE_URL")
        return self.is_own_address_of(vendor) or (named is not None and self._at(named).root == self.root)

    def key_variable(self, definition: Mapping[str, Any]) -> str | None:
        """The variable whose key this server may be sent."""
        if "api_key_env" in definition:
            return str(definition["api_key_env"])
        vendors = ["ANTHROPIC", "OPENAI"] if definition["api"] == "messages" else ["OPENAI", "ANTHROPIC"]
        meant = [f"{vendor}_API_KEY" for vendor in vendors if self.is_meant_by(vendor)]
        if self.is_meant_by("ANTHROPIC"):
            meant.append("ANTHROPIC_AUTH_TOKEN")
        azure = os.environ.get("AZURE_OPENAI_ENDPOINT")
        if azure and self.url.split("/")[:3] == azure.split("/")[:3]:
            meant.append("AZURE_OPENAI_API_KEY")
        return next((name for name in meant if os.environ.get(name)), meant[0] if meant else None)

    def first_api(self, definition: Mapping[str, Any]) -> str:
        """The protocol to begin with."""
        if definition["api"] != "auto":
            return str(definition["api"])
        # Anthropic also takes chat completions, and an agent that was set up for those must go on working.
        fields = {*definition.get("params", ()), *definition.get("extra_body", ())}
        is_for_messages = self.is_own_address_of("ANTHROPIC") and fields <= _MESSAGES_FIELDS
        return "messages" if is_for_messages and importlib.util.find_spec("anthropic") else "chat_completions"

    def proxy(self) -> str | None:
        """The proxy that requests go through, in words, if there is one."""
        from urllib.request import getproxies, proxy_bypass

        if self.is_loopback or proxy_bypass(self.host):
            return None
        proxies = getproxies()
        for scheme in (self.url.partition(":")[0], "all"):
            if scheme in proxies:
                return f"the proxy {proxies[scheme].rpartition('@')[2]} that {scheme.upper()}_PROXY names"
        return None
