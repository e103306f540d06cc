"""Against a real model, only where TRICOBBLER_TEST_MODEL_URL names a llama-cpp-python server. See docs/servers.md."""

import os

import pytest

from tricobbler import Scheduler

from .support import context, write

pytestmark = pytest.mark.skipif(
    not os.environ.get("TRICOBBLER_TEST_MODEL_URL"), reason="TRICOBBLER_TEST_MODEL_URL is not set"
)


def test_plain_chat_a_return_type_streaming_and_a_forced_tool_with_default_settings():
    write("tools.py", 'def add(a: int, b: int) -> int:\n    """Add two numbers."""\n    return a + b')
    manifest = """
        master: {name: real}
        x-model: &model {type: chat, model: any, base_url: "${TRICOBBLER_TEST_MODEL_URL}"}
        x-question: &question {user_prompt: "What is the capital of France? Answer in one word."}
        x-typed: &typed
          <<: *question
          return_type: {type: object, required: [city], properties: {city: {type: string, maxLength: 20}}}
        agents: {model: *model, streaming: {<<: *model, stream: true}, tool: {<<: *model, tool_choice: add}}
        states:
          - {name: plain, agent_id: model, parameters: *question}
          - {name: typed, agent_id: model, parameters: *typed}
          - {name: streamed, agent_id: streaming, parameters: *question}
          - {name: both, agent_id: streaming, priority: 1, parameters: *typed}
          - {name: tool, resources: {tools: "tools.py:add"}, parameters: {user_prompt: "What is 2 plus 3?"}}
        """
    events = []
    scheduler = Scheduler(write("flow.yaml", manifest), run_id="run")
    scheduler.on("model.streaming", events.append)
    result = scheduler.start()
    result.raise_for_status()
    assert [type(result.results[name]["city"]) for name in ("typed", "both")] == [str, str]
    assert result.results["plain"].strip() and result.results["streamed"].strip()
    assert {event.state for event in events} == {"streamed", "both"}
    messages = context().get_transcript(result.states["tool"].execution_id)
    assert [message["role"] for message in messages] == ["user", "assistant", "tool", "assistant"]
    assert messages[2]["content"].lstrip("-").isdigit()
    assert result.usage.total_tokens > 0
