"""Through the LiteLLM proxy, only where TRICOBBLER_TEST_LITELLM names its program. See docs/servers.md."""

import json
import os
import socket
import subprocess

import httpx2
import pytest

from tricobbler import ChatAgent
from tricobbler.testing import ScriptedChat, ToolCall, run_agent

from .chatting import add, every_api, streamed_or_not, tool_replies
from .support import started, wait_until

PROGRAM = os.environ.get("TRICOBBLER_TEST_LITELLM")
KEY = "sk-made-up-for-tests-0123456789"
ADDRESS = "http://127.0.0.1:8102"
pytestmark = [
    pytest.mark.skipif(not PROGRAM, reason="TRICOBBLER_TEST_LITELLM is not set"),
    pytest.mark.xdist_group("proxy"),
]


def model(request):
    return f"It is {tool_replies(request)[0]}." if tool_replies(request) else ToolCall("add", {"a": 20, "b": 22})


def is_up():
    try:
        return httpx2.get(f"{ADDRESS}/health/liveliness", trust_env=False).is_success
    except httpx2.TransportError:
        return False


@pytest.fixture(scope="module")
def proxy(tmp_path_factory):
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run this in a network namespace with only loopback"
    home = tmp_path_factory.mktemp("home")
    env = {
        "PATH": "/usr/bin:/bin",
        "HOME": str(home),
        "LITELLM_MODE": "PRODUCTION",
        "LITELLM_TELEMETRY_DISABLED": "true",
    }
    env |= {"LITELLM_LOCAL_MODEL_COST_MAP": "True", "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS": "True"}
    with ScriptedChat(model) as chat:
        behind = {
            "model": "hosted_vllm/m",
            "api_base": chat.base_url,
            "api_key": "none",
            "use_chat_completions_api": True,
        }
        config = {
            "model_list": [{"model_name": "m", "litellm_params": behind}],
            "general_settings": {"master_key": KEY},
        }
        (home / "config.yaml").write_text(json.dumps(config))
        words = ["--config", "config.yaml", "--host", "127.0.0.1", "--port", ADDRESS.rpartition(":")[2]]
        with started(PROGRAM, *words, cwd=home, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
            wait_until(is_up)
            yield f"{ADDRESS}/v1"


@every_api
@streamed_or_not
def test_a_tool_round_trip(proxy, monkeypatch, api, stream):
    monkeypatch.setenv("PROXY_KEY", KEY)
    agent = ChatAgent(model="m", base_url=proxy, api_key_env="PROXY_KEY", api=api, stream=stream, request_retries=0)
    assert run_agent(agent, tools=[add], description="Be exact.", parameters={"user_prompt": "20 + 22?"}) == "It is 42."
