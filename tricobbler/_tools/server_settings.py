"""What a manifest says of an MCP server, in the forms that the checks and the run need."""

from collections.abc import Mapping
from typing import Any

from tricobbler._base.secrets import is_credential
from tricobbler._manifest import templates, variables


def as_configured(definition: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a server that bear on what its tools answer. Time limits and keys do not."""
    settings = {key: definition.get(key) for key in ("url", "cwd")}
    if "command" in definition:
        settings["command"] = [templates.template(text).render(parameters) for text in words_of(definition)]
    for key in ("env", "headers"):
        settings[key] = {name: text for name, text in definition.get(key, {}).items() if not is_credential(name)}
    return settings


def words_of(definition: Mapping[str, Any]) -> list[str]:
    """A stdio server's program and arguments, as they are written."""
    return [*definition.get("command", ()), *definition.get("args", ())]


def command_of(definition: Mapping[str, Any], parameters: Mapping[str, Any]) -> list[str]:
    """The same, ready to run. A parameter's value is never taken for a variable, nor a variable's for a template."""
    command = [templates.template(text).render(parameters) for text in definition["command"]]
    return command + [
        templates.template(text).render(parameters) if templates.is_template(text) else variables.expand(text)
        for text in definition.get("args", ())
    ]
