"""Helpers for the tests of chat agents."""

import pytest

from tricobbler.testing import run_agent

NUMBER = {"type": "object", "required": ["n"], "properties": {"n": {"type": "integer"}}}
NOW = {"Retry-After": "0"}


def ask(chat, prompt="Go.", tools=None, settings=None, **parameters):
    return run_agent(chat.agent(**settings or {}), tools=tools, parameters={"user_prompt": prompt, **parameters})


def chat_state(name="a", **keys):
    return {
        "name": name,
        "agent_id": "model",
        **keys,
        "parameters": {"user_prompt": name, **keys.get("parameters", {})},
    }


def tool_replies(request):
    return [message["content"] for message in request["messages"] if message["role"] == "tool"]


def offered(request):
    return [tool["function"]["name"] for tool in request.get("tools", ())]


def add(a: int, b: int = 1) -> int:
    """Add two numbers."""
    return a + b


APIS = ["chat_completions", "responses", "messages"]
every_api = pytest.mark.parametrize("api", APIS)
streamed_or_not = pytest.mark.parametrize("stream", [False, True], ids=["whole", "streamed"])


def in_turn(*replies):
    """A script that repeats its last reply."""
    left = list(replies)
    return lambda _: left.pop(0) if len(left) > 1 else left[0]
