"""`Model`: a chat agent as one run knows it. All of the agent's attempts share one."""

import os
from collections.abc import Collection, Mapping
from typing import Any

import anyio
import attrs

from tricobbler._agents.chat.endpoint import Endpoint
from tricobbler._agents.chat.gate import Gate
from tricobbler._agents.chat.transport import Transport
from tricobbler._agents.chat.ways import Ways
from tricobbler._manifest import variables
from tricobbler._runtime.resources import Resources


class Model:
    """`definition` has the agent's keys with their defaults, and `pinned` those that the user has set."""

    def __init__(self, definition: Mapping[str, Any], name: str, pinned: Collection[str], resources: Resources) -> None:
        self.definition = definition
        self.pinned = pinned
        self.name = name
        self.endpoint = endpoint = Endpoint.of(definition)
        self.key = os.environ.get(endpoint.key_variable(definition) or "", "").strip()
        self.transport = Transport(
            endpoint, self.key, variables.expand_values(definition.get("headers", {})), resources
        )
        self.gate = resources.value((Gate, endpoint, self.name), Gate)
        self.places = anyio.Semaphore(definition["max_concurrency"]) if "max_concurrency" in definition else None
        """For the requests that it takes as a fallback, which have no slot of its own."""
        self.usual_completion = 0.0
        cap = definition["max_tokens_field"]
        if cap == "auto":
            cap = "max_completion_tokens" if endpoint.is_own_address_of("OPENAI") else "max_tokens"
        self.ways = Ways(
            api=endpoint.first_api(definition),
            stream=definition["stream"] == "true",
            context_tools=definition["context_tools"],
            structured_output=definition["structured_output"],
            max_tokens_field=cap,
        )

    @property
    def patience(self) -> float:
        """How long an outage is waited out."""
        if "patience" not in self.pinned and ("request_retries" in self.pinned or "fallback" in self.pinned):
            return 0
        return float(self.definition["patience"])

    def change(self, setting: str, value: Any) -> None:
        """Make all further requests in another way."""
        self.ways = attrs.evolve(self.ways, **{setting: value})
