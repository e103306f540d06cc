"""Command agents: a program that reads its inputs as JSON on stdin, answers on stdout and logs on stderr."""

import importlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import attrs

from tricobbler._agents import shell
from tricobbler._agents.base import BaseAgent, Kind, Setup, Task, Use, checked_definition, program_mistakes
from tricobbler._base import limits
from tricobbler._base.conversion import NotData, as_data
from tricobbler._base.failures import failure, invalid_result
from tricobbler._base.plain import SMALL, digest, parse_json
from tricobbler._base.secrets import Secrets
from tricobbler._base.text import one_line, shorten
from tricobbler._base.values import ErrorClass
from tricobbler._manifest import names, templates, variables
from tricobbler._manifest.manifest import folder_of

if TYPE_CHECKING:
    from tricobbler._runtime.attempt import Attempt

_FEEDBACK_CHARACTERS = 8000
"""In all. Linux refuses an environment variable of 128 KiB, and JSON can take 12 bytes for a character."""
_OF_THE_ATTEMPT = (
    "TRICOBBLER_EXECUTION_ID",
    "TRICOBBLER_ATTEMPT",
    "TRICOBBLER_IDEMPOTENCY_KEY",
    "TRICOBBLER_RUN_FOLDER",
)
_EXIT_CLASSES: dict[int, ErrorClass] = {2: "prompt_issue", 75: "transient", 126: "fatal", 127: "fatal"}


class CommandAgent(BaseAgent):
    """A program as an agent. The keywords are those of `type: command` in a manifest; see docs/agents.md."""

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]] | None = None,
        *,
        env: Mapping[str, str] | None = None,
        cwd: str | os.PathLike[str] | None = None,
        output: Literal["text", "json"] = "text",
        mcp: bool = False,
        id: str | None = None,
        describe: Callable[[Any], object] | None = None,
        description: str = "",
        max_concurrency: int | None = None,
        requests_per_minute: float | None = None,
        shell: str | None = None,
        stdin: str | None = None,
    ) -> None:
        keys: dict[str, Any] = {
            "type": "command",
            "command": command,
            "shell": shell,
            "stdin": stdin,
            "env": env,
            "cwd": cwd,
            "output": output,
            "mcp": mcp,
            "description": description,
            "max_concurrency": max_concurrency,
            "requests_per_minute": requests_per_minute,
        }
        super().__init__(_CommandKind(checked_definition("CommandAgent", keys)), id, describe)


def from_manifest(id: str, keys: Mapping[str, Any], _folder: Path) -> BaseAgent:
    """The agent for `type: command`."""
    return CommandAgent(id=id, **keys)


class _CommandKind(Kind):
    runs_on_dask = True

    def set_up(self, agent_id: str, folder: Path, secrets: Secrets) -> Setup:
        if self.definition["mcp"]:
            importlib.import_module("mcp.server.streamable_http_manager")
        return super().set_up(agent_id, folder, secrets)

    def prepare(self, use: Use) -> Task:
        definition, policy = self.definition, use.policy
        texts = [text for _, text in names.agent_templates(definition)]
        if mistakes := use.template_mistakes(texts):
            return Task(self._run, {}, mistakes=mistakes)
        if policy.isolation != "dask":  # A Dask worker has its own programs.
            program = {**definition, "command": definition.get("command") or shell.command_for("")}
            mistakes = [((), message) for _, message in program_mistakes(program, folder_of(use.manifest))]
        elif definition["mcp"]:
            message = "mcp: true serves on this machine's loopback, so not on Dask; use isolation: process"
            mistakes = [(("isolation",), message)]
        for name in (policy.inputs or ()) if "shell" in definition else ():
            if problem := shell.name_mistake(name):
                mistakes.append((("inputs", name), problem))
        used = templates.names_in(texts)
        if not definition["mcp"]:
            mistakes += use.unread_parameters(used)
        computes = {key: definition.get(key) for key in ("command", "env", "cwd", "output", "mcp")}
        computes |= {key: definition[key] for key in ("shell", "stdin") if key in definition}
        fingerprint = {"agent": digest(computes), "arguments": digest(use.arguments(used))}
        sent = {
            *used,
            *names.unused_args(policy, used),
            *names.part_names(policy),
            *names.names_in_value(policy.inputs),
        }
        used |= set(shell.parts_named(definition.get("shell", "")))
        return Task(self._run, fingerprint, used, mistakes, definition["mcp"], warnings=use.respellings(sent))

    async def _run(self, attempt: "Attempt") -> Any:
        import anyio

        from tricobbler._isolation import frames
        from tricobbler._isolation.child import OutputLog, crash
        from tricobbler._isolation.processes import start_process, wait_for_agent

        definition, services = self.definition, attempt.services
        argv, cwd, env, stdin = await services.threads.run(self._render, attempt)
        if attempt.cache is not None:
            await attempt.cache.look_up(await services.threads.run(self._call, attempt, argv, cwd, env, stdin))
        stdout, stderr = bytearray(), OutputLog(attempt.write_log)
        attempt.output = lambda: _ends(services.secrets, stdout, stderr.end)
        async with AsyncExitStack() as stack:
            stack.callback(stderr.flush)
            if definition["mcp"]:
                from tricobbler._tools.loopback import serve_tools
                from tricobbler._tools.toolbox import toolbox_of

                access = await stack.enter_async_context(serve_tools(attempt, await toolbox_of(attempt).instructions()))
                env |= {"TRICOBBLER_MCP_URL": access.url, "TRICOBBLER_MCP_TOKEN": access.token}
            where, collect = attempt.policy.isolation, partial(_collect, stdout)
            starting = start_process(attempt, where, collect, stderr, argv=argv, env=env, cwd=cwd)
            child = await stack.enter_async_context(starting)
            child.feed(stdin)
            child.send(frames.END_INPUT)
            exit_code = await wait_for_agent(attempt, child)
        if exit_code < 0:
            raise crash(exit_code)
        text = stdout.decode("utf-8-sig", errors="replace")
        if exit_code:
            said = f": {one_line(services.secrets.mask(stderr.last_line), 1000)}" if stderr.last_line else ""
            message = f"the command exited with status {exit_code}{said}"
            raise failure("exception", "CommandFailed", message, _EXIT_CLASSES.get(exit_code, "unknown"), text)
        if definition["output"] == "text":
            return text.removesuffix("\n").removesuffix("\r")
        try:
            with anyio.CancelScope(shield=True):  # The command has ended in time, whatever the clock says by now.
                return parse_json(text) if len(text) < SMALL else await services.threads.run(parse_json, text)
        except ValueError as error:
            raise invalid_result(f"stdout is not JSON ({error}); log to stderr, or set output: text", text) from None

    def _call(
        self, attempt: "Attempt", argv: list[str], cwd: Path, env: Mapping[str, str], stdin: list[bytes]
    ) -> list[Any]:
        """All that the command is given, for the cache."""
        home = attempt.scope.home.folder
        scripts = [home / fact.name for fact in attempt.record.basis if fact.kind == "script"]
        texts = [*argv, *(path.read_text(errors="replace") for path in scripts if path.stat().st_size < limits.MIB)]
        if attempt.cache is not None and any("TRICOBBLER_RUN_FOLDER" in text for text in texts):
            attempt.cache.keep_out("it uses run.folder")
        own = self.definition.get("env", ())
        values = {name: env[name] for name in sorted(env) if name not in own and name not in _OF_THE_ATTEMPT}
        return [
            self.configuration(),
            argv,
            os.path.relpath(cwd, home),
            values,
            b"".join(stdin).decode(errors="replace"),
        ]

    def _render(self, attempt: "Attempt") -> tuple[list[str], Path, dict[str, str], list[bytes]]:
        """The arguments, the folder, the variables and stdin."""
        definition, namespace = self.definition, attempt.namespace
        env = variables.expand_values(definition.get("env", {})) | _facts(attempt)
        cwd = attempt.scope.home.folder / namespace.text(definition.get("cwd", ""))
        if "shell" in definition:
            argv = shell.command_for(definition["shell"])
            named = shell.parts_named(definition["shell"])
            own = attempt.sources.load(names.part_names(attempt.policy) if "previous" in named else ())
            variables_of_state = attempt.read_given(named) | own | dict(attempt.variables)
            env |= shell.as_variables(variables_of_state, definition["shell"])
        else:
            argv = [namespace.text(text) for text in definition["command"]]
        # Scripts are looked at only now, since an earlier state may have written them.
        attempt.note_scripts(attempt.scope.home.scripts.run_by(argv, cwd, env.get("PATH")))
        if "stdin" in definition:
            return argv, cwd, env, [namespace.text(definition["stdin"]).encode(errors="replace")]
        used = templates.names_in(text for _, text in names.agent_templates(definition))
        sent = names.unused_args(attempt.policy, used) | attempt.inputs.load()
        try:
            return argv, cwd, env, _json_in_pieces(as_data(sent, strict=True))
        except NotData as error:
            message = f"the inputs cannot be sent as JSON: {error}"
            raise failure("exception", "TypeError", message, "prompt_issue") from None


def _json_in_pieces(values: Mapping[str, Any]) -> list[bytes]:
    """One line of JSON. Each value is a piece of its own, and so the same bytes for every item that shares it."""
    texts = ["{"]
    for place, (name, value) in enumerate(values.items()):
        texts += [f"{', ' if place else ''}{json.dumps(name)}: ", json.dumps(value)]
    return [text.encode() for text in (*texts, "}\n")]


def _ends(secrets: Secrets, *streams: bytes | bytearray) -> str:
    """The end of each stream. Secrets are masked before the cut, which could split one."""
    texts = (secrets.mask(data[-limits.FEEDBACK_BYTES * 2 :].decode(errors="replace")) for data in streams)
    return "\n".join(filter(None, (text[-limits.FEEDBACK_BYTES :].rstrip() for text in texts)))


def _collect(stdout: bytearray, _child: object, data: bytes) -> None:
    stdout += data
    if len(stdout) > limits.COMMAND_OUTPUT_BYTES:
        limit = limits.COMMAND_OUTPUT_BYTES // limits.MIB
        raise invalid_result(f"the command wrote more than {limit} MiB to stdout; write a file and print its path")


def _facts(attempt: "Attempt") -> dict[str, str]:
    share = max(_FEEDBACK_CHARACTERS // max(len(attempt.feedback), 1), 10)
    # At 12 bytes for a character, there is room for a quarter as much output.
    feedback = names.feedback_values(
        attrs.evolve(each, message=shorten(each.message, share), output=each.output[-(share // 4) :])
        for each in attempt.feedback
    )
    return {
        "TRICOBBLER_EXECUTION_ID": attempt.record.execution_id,
        "TRICOBBLER_ATTEMPT": str(attempt.record.attempt),
        "TRICOBBLER_IDEMPOTENCY_KEY": attempt.brief.idempotency_key,
        "TRICOBBLER_RUN_FOLDER": str(attempt.scope.files.run_folder()),
        "TRICOBBLER_FEEDBACK": json.dumps(feedback),
    }
