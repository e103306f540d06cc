"""`type: mcp`: one tool of an outside server as an agent."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from tricobbler._agents.base import BaseAgent, Task, Use
from tricobbler._base.plain import EMPTY, as_json_data, digest, parse_json, thaw
from tricobbler._base.text import quote, suggest
from tricobbler._manifest import scope, templates
from tricobbler._manifest.user_schema import mismatch
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.failures import failure
from tricobbler._tools import servers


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
        return Task(self._run, fingerprint, names, uses_tools=False)

    async def _run(self, attempt: Attempt) -> Any:
        tool = self._definition["tool"]
        connection = await servers.connect(attempt, self._definition["server"])
        schema = connection.spec(tool).schema
        arguments = as_json_data(await self._bind(attempt, schema))
        if problem := mismatch(schema, arguments):
            message = f"the arguments do not fit the tool {quote(tool)}: {problem.discreet}; check depends_on and args"
            raise failure("exception", "MCPError", message, "prompt_issue", retryable=False)
        result = await connection.call(tool, arguments)
        if result.structured is not None:
            return result.structured
        if attempt.policy.parameters.get("return_type", {"type": "string"}).get("type") != "string":
            with suppress(ValueError):
                return parse_json(result.text)
        return result.text

    async def _bind(self, attempt: Attempt, schema: Mapping[str, Any]) -> dict[str, Any]:
        names, written = schema.get("properties"), self._definition.get("arguments", EMPTY)
        args = attempt.policy.parameters.get("args", EMPTY)
        used = templates.names_in(self._texts)
        for name in (*written, *(key for key in args if key not in used)) if names else ():
            if name not in (names or ()) and not schema.get("additionalProperties"):
                message = (
                    f"the tool {quote(self._definition['tool'])} takes no {quote(name)}; {suggest(name, names or ())}"
                )
                raise failure("exception", "MCPError", message, "fatal", retryable=False)
        arguments = {name: thaw(value) for name, value in args.items() if name not in used or name in (names or ())}
        arguments |= await attempt.inputs.fetch(attempt.services.threads, names)
        for name in names or ():
            if name not in arguments and name not in written and name in attempt.services.parameters:
                arguments[name] = attempt.ask("parameter", name)[0]
        values = await attempt.template_values(used)
        for name, value in written.items():
            arguments[name] = templates.typed_template(value).render(values) if isinstance(value, str) else value
        return arguments
