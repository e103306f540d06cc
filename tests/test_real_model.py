"""Against a real model, only where TRICOBBLER_TEST_MODEL_URL names a llama-cpp-python server. See docs/chat.md."""

import os

import pytest

from tricobbler import Scheduler

from .support import context, write

pytestmark = pytest.mark.skipif(
    not os.environ.get("TRICOBBLER_TEST_MODEL_URL"), reason="TRICOBBLER_TEST_MODEL_URL is not set"
)


def test_plain_chat_a_return_type_and_a_forced_tool_through_manifest_settings_alone():
    write("tools.py", 'def add(a: int, b: int) -> int:\n    """Add two numbers."""\n    return a + b')
    manifest = """
        master: {name: real}
        x-model: &model
          type: chat
          model: any
          base_url: "${TRICOBBLER_TEST_MODEL_URL}"
          structured_output: json_object_schema
          context_tools: false
          params: {temperature: 0}
        execution: {max_concurrency: 1, timeout: 90s}
        agents: {plain: *model, typed: *model, tool: {<<: *model, tool_choice: add}}
        states:
          - {name: plain, parameters: {user_prompt: "What is the capital of France?", max_tokens: 400}}
          - name: typed
            parameters:
              user_prompt: "What is the capital of France?"
              return_type: {type: object, required: [city], properties: {city: {type: string, maxLength: 20}}}
          - {name: tool, resources: {tools: "tools.py:add"}, parameters: {user_prompt: "What is 2 plus 3?", max_tokens: 400}}
        """
    result = Scheduler(write("flow.yaml", manifest), run_id="run").start()
    result.raise_for_status()
    assert isinstance(result.results["typed"]["city"], str)
    assert result.results["plain"].strip()
    messages = context().get_transcript(result.states["tool"].execution_id)
    assert [message["role"] for message in messages] == ["user", "assistant", "tool", "assistant"]
    assert messages[2]["content"].lstrip("-").isdigit()
    assert result.usage.total_tokens > 0
