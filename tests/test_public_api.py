"""The public names, signatures, flags and manifest keys. Add to public_api.txt, but never change or remove a line."""

import inspect
import json
import subprocess
import sys

import attrs

import tricobbler
import tricobbler.testing
from tricobbler._cli import cli

from .support import ROOT


def signature(function):
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([each for each in parameters if not each.name.startswith("_")]))


def python_api():
    for module in (tricobbler, tricobbler.testing):
        for name in module.__all__:
            value = getattr(module, name)
            assert value.__doc__, name
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            is_made_for_users = name not in ("AgentContext", "AgentRuntime", "RunResult") and not is_error
            yield f"{module.__name__}.{name}{signature(value) if is_made_for_users else ''}"
            fields = attrs.fields_dict(value) if attrs.has(value) else ()
            for key, member in inspect.getmembers_static(value) if inspect.isclass(value) and not is_error else ():
                if not key.startswith("_") and key not in fields:
                    yield f"{name}.{key}{signature(getattr(value, key)) if inspect.isroutine(member) and callable(getattr(value, key)) else ''}"


def surface():
    yield from python_api()
    for name, command in cli.commands.items():
        yield from (
            f"tricobbler {name} {option}"
            for parameter in command.params
            for option in parameter.opts
            if option[0] == "-"
        )
    for name, definition in json.loads((ROOT / "schemas/manifest.schema.json").read_text())["$defs"].items():
        for key, inner in definition.get("properties", {}).items():
            yield from (
                f"manifest {name}.{key}{step}" for step in ("", *(f".{each}" for each in inner.get("properties", ())))
            )


def test_the_public_surface_is_the_pinned_one():
    assert list(surface()) == (ROOT / "tests/public_api.txt").read_text().splitlines()


def test_without_posix_running_is_refused_clearly_and_the_rest_works(run):
    run(["a"], {"a": int})
    script = """if True:
        import asyncio, subprocess, sys
        sys.modules["fcntl"] = None
        import tricobbler, tricobbler._cli, tricobbler.testing
        print(tricobbler.AgentContext.open(".tricobbler/run").status)
        scheduler = tricobbler.Scheduler(".tricobbler/run/manifest.yaml", {"a": int})
        scheduler.validate()
        scheduler.start()"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, "needs a POSIX system" in done.stderr) == ("succeeded\n", True)
