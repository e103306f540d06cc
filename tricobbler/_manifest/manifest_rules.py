"""The checks of a manifest as a whole: its name, its stages, its inputs, its agents and its servers."""

from collections.abc import Iterator, Mapping
from typing import Any

from tricobbler._base.text import listing, quote, suggest
from tricobbler._manifest import names, run_inputs, templates, variables
from tricobbler._manifest.levels import Level
from tricobbler._manifest.policies import MasterPolicy
from tricobbler._manifest.problems import Problems, Where

Definitions = Mapping[str, Mapping[str, Any]]
Mistakes = Iterator[tuple[Where, str]]

_RESERVED_STAGES = ("ready", "error", "human")
_JOINERS = dict.fromkeys(map(ord, "\u200c\u200d\u00a0\u3000\u202f"))


def mistakes(
    master: MasterPolicy, top: Level, agents: Definitions, servers: Definitions, problems: Problems
) -> Mistakes:
    """Every one of them."""
    if not problems.is_unread("master", "stages"):
        yield from _stages(master, top, problems)
    if not is_printable(master.name):
        yield ("master", "name"), "the workflow's name is blank or has characters that cannot be printed; remove them"
    yield from run_inputs.declaration_mistakes(master)
    for name, definition in agents.items():
        for where, message in defined_agent_mistakes(definition, servers, problems):
            yield ("agents", name, *where), message
    for name, definition in servers.items():
        for where, message in _server(name, definition, master, problems):
            yield ("mcp_servers", name, *where), message


def _stages(master: MasterPolicy, top: Level, problems: Problems) -> Mistakes:
    placed = [pair for level in top.walk() for pair in level.placed]
    used, seen = {state.stage for _, state in placed}, set()
    all_placed = used <= set(master.stages) and not problems.is_unread("states")
    for index, stage in enumerate(master.stages):
        where: Where = ("master", "stages", index)
        if stage.lower() in _RESERVED_STAGES:
            yield where, f"the stage name {stage!r} is reserved, as are all of {listing(_RESERVED_STAGES)}; rename it"
        elif stage.lower() in seen:
            yield where, f"the stage {stage!r} is listed twice, ignoring case; remove or rename one"
        elif stage not in used and all_placed and placed:
            yield where, f"the stage {stage!r} has no state; give it one, or remove it"
        seen.add(stage.lower())
    misplaced: set[Where] = set()
    for where, state in placed:
        if state.stage in master.stages:
            continue
        misplaced.add(where)
        if where[:-2] in misplaced:  # It has only taken the stage of the state round it.
            continue
        if state.stage is None:
            yield (*where, "stage"), f"state {quote(state.name)} has no stage; add one of {listing(master.stages)}"
        else:
            fix = suggest(state.stage, master.stages, "add it to master.stages")
            yield (*where, "stage"), f"state {quote(state.name)} is in unknown stage {quote(state.stage)}; {fix}"


def _server(name: str, definition: Mapping[str, Any], master: MasterPolicy, problems: Problems) -> Mistakes:
    if not name or "." in name or ":" in name:
        yield (), f"{quote(name)} cannot name a server, as tools are listed as server.tool; leave out . and :"
    if any(problems.is_unread("mcp_servers", name, key) for key in ("command", "url")):
        return
    if ("command" in definition) == ("url" in definition):
        yield (), f"the server {quote(name)} needs exactly one of command and url; give it one"
    for key, partner in (("args", "command"), ("env", "command"), ("cwd", "command"), ("headers", "url")):
        if key in definition and partner not in definition:
            yield (key,), f"{key} goes with {partner}; remove it"
    yield from variables.malformed(definition)
    if "type" in definition and (needed := "command" if definition["type"] == "stdio" else "url") not in definition:
        yield ("type",), f"type: {definition['type']} goes with {needed}; remove it"
    for key in ("command", "args"):
        for where, text in names.texts_in(definition.get(key), (key,)):
            yield from ((where, message) for message in templates.mistakes(text, run_inputs.declared(master)))
            if key == "args" and "${" in text and templates.is_template(text):
                yield where, "an argument can have a template or a ${VAR}, but not both; pass the variable in env"


def defined_agent_mistakes(definition: Mapping[str, Any], servers: Definitions, problems: Problems) -> Mistakes:
    """The mistakes in an agent that a manifest with these servers defines."""
    yield from agent_mistakes(definition)
    server = definition.get("server")
    if server is not None and server not in servers and not problems.is_unread("mcp_servers", server):
        yield ("server",), f"unknown MCP server {quote(server)}; {suggest(server, servers, 'add it under mcp_servers')}"


def agent_mistakes(definition: Mapping[str, Any]) -> Mistakes:
    """The mistakes that an agent's definition has whichever state uses it."""
    yield from variables.malformed(definition)
    for key in ("params", "extra_body"):
        for field in definition.get(key, {}).keys() & {"model", "messages", "tools", "stream", "n"}:
            fix = "move it up to the agent" if field in ("model", "stream") else "remove it"
            yield (key, field), f"tricobbler sets the request's {field!r} itself; {fix}"


def is_printable(name: str) -> bool:
    """Whether a name can be shown."""
    # Joiners and wide spaces are not "printable" to Python, but Persian, Hindi, Japanese and emoji need them.
    return bool(name.strip()) and (name.isprintable() or name.translate(_JOINERS).isprintable())
