"""`type: mcp`: one tool of an outside server as an agent."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import attrs

from tricobbler._agents.base import BaseAgent, Task, Use
from tricobbler._base.plain import EMPTY, as_json_data, digest, parse_json, thaw
from tricobbler._base.text import nearest, quote, suggest
from tricobbler._manifest import scope, templates
from tricobbler._manifest.user_schema import mismatch
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.failures import AttemptFailed, failure
from tricobbler._tools import servers

_SHORTEST_CONTENTS = 6


class McpAgent(BaseAgent):
    """Arguments bind by the names in the tool's schema: `arguments`, then inputs, then `args`, then run parameters."""

    _kind = "mcp"

    def __init__(self, *, id: str | None = None, **keys: Any) -> None:
        self._configure(id, None, keys)
        self._texts = [text for _, text in scope.agent_templates(self._definition)]

    def _prepare(self, use: Use) -> Task:
        if mistakes := use.template_mistakes(self._texts):
            return Task(self._run, {}, mistakes=mistakes)
        definition, names = self._definition, templates.names_in(self._texts)
        command = use.manifest.mcp_servers[definition["server"]].get("command", ())
        served_with = {name: use.parameters.get(name) for name in templates.names_in(command)}
        fingerprint = {
            "agent": digest([definition["server"], command, definition["tool"], definition.get("arguments")]),
            "arguments": digest([use.settings(names), use.policy.parameters.get("args"), served_with]),
        }
        return Task(self._run, fingerprint, names, use.unread_parameters(names), uses_tools=False)

    async def _run(self, attempt: Attempt) -> Any:
        tool = self._definition["tool"]
        connection = await servers.connect(attempt, self._definition["server"])
        schema = connection.spec(tool).schema
        arguments = as_json_data(await self._bind(attempt, schema))
        if problem := mismatch(schema, arguments):
            message = f"the arguments do not fit the tool {quote(tool)}: {problem.discreet}; check depends_on and args"
            raise failure("exception", "MCPError", message, "prompt_issue", retryable=False)
        try:
            result = await connection.call(tool, arguments)
        except AttemptFailed as error:
            raise _without_contents(
                error, attempt.inputs.load(arguments.keys() | templates.names_in(self._texts))
            ) from None
        if result.structured is not None:
            return result.structured
        if attempt.policy.parameters.get("return_type", {"type": "string"}).get("type") != "string":
            with suppress(ValueError):
                return parse_json(result.text)
        return result.text

    async def _bind(self, attempt: Attempt, schema: Mapping[str, Any]) -> dict[str, Any]:
        properties, written = schema.get("properties"), self._definition.get("arguments", EMPTY)
        used, names = templates.names_in(self._texts), properties or EMPTY
        args = attempt.policy.parameters.get("args", EMPTY)
        arguments = {name: thaw(value) for name, value in args.items() if name in names}
        arguments |= thaw(scope.unused_args(attempt.policy, used))
        arguments |= await attempt.inputs.fetch(attempt.services.threads, properties)
        values = await attempt.template_values(used)
        for name, value in written.items():
            is_text = isinstance(value, str) and names.get(name, EMPTY).get("type") == "string"
            arguments[name] = templates.template(value).render(values) if is_text else _render(value, values)
        unfilled = [name for name in names if name not in arguments]
        # An input that the tool does not take may only order the work, unless it nearly spells an argument.
        strays = [name for name in attempt.inputs.names if name not in used and nearest(name, unfilled, 0.8)]
        for name in (*arguments, *strays) if names and not schema.get("additionalProperties") else ():
            if name not in names:
                message = f"the tool {quote(self._definition['tool'])} takes no {quote(name)}; {suggest(name, names)}"
                raise failure("exception", "MCPError", message, "fatal", retryable=False)
        from_run = (name for name in unfilled if name in attempt.services.parameters)
        return arguments | {name: attempt.runtime.get_parameter(name) for name in from_run}


def _render(value: Any, values: Mapping[str, Any]) -> Any:
    if isinstance(value, dict):
        return {key: _render(item, values) for key, item in value.items()}
    if isinstance(value, list):
        return [_render(item, values) for item in value]
    return templates.typed_template(value).render(values) if isinstance(value, str) else value


def _without_contents(error: AttemptFailed, inputs: Mapping[str, Any]) -> AttemptFailed:
    """A server's error often quotes its arguments, and the message goes into logs."""
    message = error.error.message
    for _, text in scope.texts_in(as_json_data(inputs), ()):
        if len(text) >= _SHORTEST_CONTENTS:
            message = message.replace(text, "(an input)")
    rejected = None if message == error.error.message else error.error.message
    return AttemptFailed(attrs.evolve(error.error, message=message), retryable=error.retryable, rejected=rejected)
