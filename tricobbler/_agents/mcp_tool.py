"""`type: mcp`: one tool of an outside server as an agent."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from tricobbler._agents.base import BaseAgent, Kind, Task, Use
from tricobbler._base.conversion import as_data, shown_data
from tricobbler._base.failures import AttemptFailed, failure
from tricobbler._base.plain import EMPTY, digest, thaw
from tricobbler._base.text import listing, nearest, quote, suggest
from tricobbler._manifest import names, templates
from tricobbler._manifest.user_schema import sure_mismatch
from tricobbler._runtime.attempt import Attempt
from tricobbler._tools import servers
from tricobbler._tools.server_settings import words_of

_SHORTEST_CONTENTS = 6


class McpAgent(BaseAgent):
    """A tool of one of the manifest's servers. Only a manifest can define one."""


def from_manifest(id: str, keys: Mapping[str, Any], _folder: Path) -> BaseAgent:
    """The agent for `type: mcp`."""
    return McpAgent(_McpKind(keys), id, None)


class _McpKind(Kind):
    """Arguments bind by the names in the tool's schema: `arguments`, then inputs, then `args`, then run parameters."""

    def __init__(self, definition: Mapping[str, Any]) -> None:
        super().__init__(definition)
        self._texts = [text for _, text in names.agent_templates(definition)]

    @property
    def servers(self) -> list[str]:
        return [self.definition["server"]]

    def prepare(self, use: Use) -> Task:
        if mistakes := use.template_mistakes(self._texts):
            return Task(self._run, {}, mistakes=mistakes)
        definition, used = self.definition, templates.names_in(self._texts)
        command = words_of(use.manifest.mcp_servers[definition["server"]])
        served_with = {name: use.parameters.get(name) for name in templates.names_in(command)}
        fingerprint = {
            "agent": digest([definition["server"], command, definition["tool"], definition.get("arguments")]),
            "arguments": digest([*use.arguments(used), served_with]),
        }
        return Task(self._run, fingerprint, used, use.unread_parameters(used), uses_tools=False)

    async def _run(self, attempt: Attempt) -> Any:
        tool = self.definition["tool"]
        if attempt.cache is not None:  # Before the server starts, so it counts all that could come to be an argument.
            await attempt.cache.look_up(await attempt.services.threads.run(self._call, attempt))
        server = await servers.connect(attempt, self.definition["server"])
        await server.tools()
        schema = server.spec(tool).schema
        arguments = as_data(await self._bind(attempt, schema), strict=True)
        if problem := sure_mismatch(schema, arguments):
            message = f"the arguments do not fit the tool {quote(tool)}: {problem.discreet}; check depends_on and args"
            raise failure("exception", "MCPError", message, "prompt_issue", retryable=False)
        try:
            reply = await server.call(tool, arguments)
        except AttemptFailed as error:
            raise _without_contents(
                error, attempt.inputs.load(arguments.keys() | templates.names_in(self._texts))
            ) from None
        result = await attempt.services.threads.run(reply.for_a_state, attempt.policy.parameters.get("return_type"))
        if left_out := reply.left_out_of(result):
            what = f"the tool {quote(tool)} also gave {listing(each.type for each in left_out)}, which the result lacks"
            attempt.warn(f"{what}; with return_type: {{type: array}} it is a list of all texts and bytes")
        return result

    def _call(self, attempt: Attempt) -> list[Any]:
        """All that the tool may be given, for the cache."""
        written = attempt.namespace.value(self.definition.get("arguments", EMPTY))
        args = attempt.policy.parameters.get("args")
        wanted = attempt.policy.parameters.get("return_type")
        return [self.configuration(), written, args, attempt.inputs.load(), wanted]

    async def _bind(self, attempt: Attempt, schema: Mapping[str, Any]) -> dict[str, Any]:
        properties = schema.get("properties")
        takes = properties or EMPTY
        used = templates.names_in(self._texts)
        arguments = thaw(names.unused_args(attempt.policy, used))
        arguments |= await attempt.inputs.fetch(attempt.services.threads, properties)
        namespace, in_thread = attempt.namespace, attempt.services.threads.run
        for name, value in self.definition.get("arguments", EMPTY).items():
            declared = takes.get(name)
            is_text = isinstance(value, str) and isinstance(declared, dict) and declared.get("type") == "string"
            arguments[name] = await in_thread(namespace.text if is_text else namespace.value, value)
        args = attempt.policy.parameters.get("args", EMPTY)
        unfilled = [name for name in takes if name not in arguments]
        if takes and not schema.get("additionalProperties"):
            # An input that the tool does not take may only order the work, unless it nearly spells an argument.
            wanted = [name for name in unfilled if name not in args]
            strays = [name for name in attempt.inputs.names if name not in used and nearest(name, wanted, 0.8)]
            self._refuse_unknown([*arguments, *strays], takes)
        for name in unfilled:  # Which parameters the tool takes is known only now, so each read goes on record.
            found = attempt.read_parameter(name)
            if name in args or name in attempt.scope.parameters or name in attempt.given_names:
                arguments |= found
        return arguments  # type: ignore[no-any-return]

    def _refuse_unknown(self, given: list[str], takes: Mapping[str, Any]) -> None:
        for name in given:
            if name not in takes:
                message = f"the tool {quote(self.definition['tool'])} takes no {quote(name)}; {suggest(name, takes)}"
                raise failure("exception", "MCPError", message, "fatal", retryable=False)


def _without_contents(error: AttemptFailed, inputs: Mapping[str, Any]) -> AttemptFailed:
    """A server's error often quotes its arguments, and the message goes into logs."""
    message = error.error.message
    for _, text in names.texts_in(shown_data(inputs), ()):
        if len(text) >= _SHORTEST_CONTENTS:
            message = message.replace(text, "(an input)")
    rejected = None if message == error.error.message else error.error.message
    return AttemptFailed(attrs.evolve(error.error, message=message), retryable=error.retryable, rejected=rejected)
