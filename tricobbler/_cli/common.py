"""What the commands share: their options, their output, and errors without tracebacks."""

import functools
import json
import os
import re
import shlex
import shutil
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TextIO

import click
from rich.text import Text

from tricobbler._base.conversion import shown_data
from tricobbler._base.errors import ManifestError, StoreError, TricobblerError, UsageError
from tricobbler._base.plain import thaw
from tricobbler._base.text import YES_OR_NO, count, printable, quote, suggest
from tricobbler._cli import streams
from tricobbler._manifest import yaml_reader
from tricobbler._manifest.problems import Problems
from tricobbler._manifest.structure import conform
from tricobbler._observe.terminal import line, make_console, write
from tricobbler._store import layout
from tricobbler._store.context import OpenRun

INTERRUPTED = 130
FLAGS = YES_OR_NO | {"1": True, "0": False}
DEFAULT_MANIFEST = "workflow.yaml"

manifest_argument = click.argument("manifest", default=DEFAULT_MANIFEST)
run_argument = click.argument("run", required=False)
store_option = click.option(
    "--store", metavar="DIR", default=layout.DEFAULT_STORE, show_default=True, help="The folder that holds the runs."
)
env_file_option = click.option(
    "--env-file", metavar="FILE", help="Read variables from this file. The environment's own come first."
)
parameters_file_option = click.option(
    "--parameters", "parameters_file", metavar="FILE", help="Read parameters from a YAML or JSON file."
)
strict_option = click.option("--strict", is_flag=True, help="Take any warning about the workflow as a mistake.")
parameter_option = click.option(
    "-p", "--parameter", "parameters", metavar="KEY=VALUE", multiple=True, help="Set a parameter. VALUE is YAML."
)


class Output:
    """A command's stdout and stderr. Everything but JSON has its control characters spelled out."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self._stdout = make_console(_reserve_stdout() if as_json else sys.stdout)
        self.stderr = make_console(sys.stderr)

    @property
    def is_closed(self) -> bool:
        """Whether the reader of stdout has left."""
        return streams.failure_of(self._stdout.file) is not None

    def loss(self) -> OSError | None:
        """Why output that someone is waiting for was not written, as on a full disk."""
        self._stdout.file.flush()
        return streams.failure_of(self._stdout.file) if streams.has_lost_output(self._stdout.file) else None

    def print(self, *parts: str | tuple[str, str]) -> None:
        """A line on stdout, unless that is reserved for JSON."""
        if not self.as_json:
            write(self._stdout, line(*parts))

    def print_result(self, text: str) -> None:
        """A result on stdout. A file or a pipe gets its CRLF line ends as they are."""
        if self._stdout.is_terminal or self.as_json:
            return self.print(text.replace("\r\n", "\n"))
        return write(self._stdout, "\r\n".join(map(printable, text.split("\r\n"))))

    @property
    def is_terminal(self) -> bool:
        """Whether a person is reading stdout."""
        return self._stdout.is_terminal

    def note(self, *parts: str | tuple[str, str]) -> None:
        """A line on stderr."""
        write(self.stderr, line(*parts))

    def json(self, document: Any) -> None:
        """The command's one JSON document, if it was asked for."""
        if self.as_json:
            write(self._stdout, Text(json.dumps(shown_data(document), indent=2)))


def _reserve_stdout() -> TextIO:
    """Send all that agents print, from Python, C or a subprocess, to stderr. Returns the real stdout."""
    real = sys.stdout
    if streams.is_descriptor(real):
        real = streams.open_stream(os.dup(1), "utf-8")
        os.dup2(2, 1)
    sys.stdout = sys.stderr
    return real


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """A NAME=VALUE without `-p` is either one word too many, or taken for the manifest."""
        try:
            rest = super().parse_args(ctx, args)
        except click.UsageError as error:
            if stray := re.search(r"extra arguments? \((?:.* )?(\w+)=", error.message):
                self._refuse_bare_parameter(ctx, error.message, stray[1])
            raise
        manifest = ctx.params.get("manifest") or ""
        if (stray := re.match(r"(\w+)=", manifest)) and not os.path.exists(manifest):
            self._refuse_bare_parameter(ctx, f"there is no manifest {quote(manifest)}", stray[1])
        return rest

    def _refuse_bare_parameter(self, ctx: click.Context, what: str, name: str) -> None:
        if any("-p" in option.opts for option in self.params):
            raise click.UsageError(f"{what}; for a parameter, write -p {name}=VALUE", ctx) from None


def command(examples: str, has_json: bool = True) -> Callable[[Callable[..., int | None]], click.Command]:
    """Make a command of a function that takes an `Output` and returns its exit code."""

    def decorate(function: Callable[..., int | None]) -> click.Command:
        @functools.wraps(function)
        def run(as_json: bool = False, **options: Any) -> None:
            out = Output(as_json)
            try:
                code = function(out, **options) or 0
            except TricobblerError as error:
                code = _complain(out, error)
            except OSError as error:
                out.note(("error: ", "red"), str(error))
                code = 1
            except (KeyboardInterrupt, click.Abort):
                out.json({"error": "interrupted"})
                code = INTERRUPTED
            if loss := out.loss():
                out.note(("error: ", "red"), f"cannot write to stdout ({loss.strerror}); send it elsewhere")
                code = code or 1
            sys.exit(code)

        lines = "".join(f"\n  tricobbler {example.strip()}" for example in examples.strip().splitlines())
        made = click.command(function.__name__.rstrip("_"), cls=_Command, epilog=f"\b\nExamples:{lines}")(run)
        if has_json:
            made.params.append(
                click.Option(["--json", "as_json"], is_flag=True, help="Put one JSON document on stdout.")
            )
        return made

    return decorate


def _complain(out: Output, error: TricobblerError) -> int:
    if isinstance(error, ManifestError):
        for problem in error.problems:
            out.note(problem)
        out.note((f"{count(len(error.problems), 'problem')}; nothing was run.", "red"))
        out.json({"error": "the workflow has problems", "valid": False, "problems": error.problems})
    else:
        out.note(("error: ", "red"), str(error))
        out.json({"error": str(error)})
    return 1 if isinstance(error, StoreError) else 2


def open_run(store: str, run: str | None) -> OpenRun:
    """The run that RUN names."""
    return OpenRun.open(layout.find_run(store, run))


def short_path(path: str | Path) -> str:
    """A path from the current folder, if it is inside it."""
    relative = os.path.relpath(path)
    return str(path) if relative.startswith("..") else relative


def command_line(name: str, context: OpenRun | None = None, *more: str) -> str:
    """A command that can be pasted into the shell that started this one."""
    called = Path(sys.argv[0])
    if called.name == "__main__.py":
        words = [short_path(sys.executable), "-m", "tricobbler"]
    elif called.name == "tricobbler" and shutil.which("tricobbler") != str(called):
        words = [short_path(called) if "/" in short_path(called) else "./tricobbler"]
    else:
        words = ["tricobbler"]
    words.append(name)
    if context is not None:
        is_default = context.run_dir.parent == Path(layout.DEFAULT_STORE).absolute()
        words.append(context.run_id if is_default else short_path(context.run_dir))
    return shlex.join([*words, *more])


def read_value(text: str, subject: str, prefers_text: bool = False) -> Any:
    """A value typed on the command line, as YAML 1.2. What was plainly meant as text stays text."""
    is_structured = text.lstrip().startswith(("[", "{", '"', "'"))
    try:
        node, mistakes = yaml_reader.parse(text)
    except yaml_reader.YamlError as error:
        node, mistakes = None, [(error.position, str(error))]
    if mistakes and is_structured and not prefers_text:
        raise UsageError(f"cannot read {subject}: {mistakes[0][1]}")
    if mistakes or node is None or (not is_structured and text.lstrip()[:1] in "?&!%"):
        return text
    problems = Problems(subject=subject)
    value = thaw(conform(node, None, problems))
    problems.raise_any()
    # `a #b` is no comment, and where text is expected `1.10`, `Note: x`, `- first` and `~` are text.
    has_lost_spelling = isinstance(value, dict) or (type(value) in (int, float) and str(value) != text.strip())
    is_dashed = isinstance(value, list) and (prefers_text or text.strip() == "-")
    is_home = prefers_text and text.strip() == "~"
    is_text = isinstance(value, str) or " #" in text or (prefers_text and has_lost_spelling) or is_dashed or is_home
    return text if is_text and not is_structured else value


def read_parameters(out: Output, pairs: tuple[str, ...], declared: Mapping[str, Any]) -> dict[str, Any]:
    """The values of `-p`. A key that the manifest does not declare is refused."""
    values = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals:
            raise UsageError(f"-p {quote(pair)} has no value; write -p KEY=VALUE")
        if key not in declared:
            raise UsageError(unknown_parameter(key, declared))
        if not isinstance(declared[key], bool):
            values[key] = read_value(text, f"-p {key}", isinstance(declared[key], str))
            if warning := _misreading(key, text, values[key], declared[key]):
                out.note(("warning: ", "yellow"), warning)
        elif (flag := FLAGS.get(text.strip().lower())) is not None:
            values[key] = flag
        else:
            raise UsageError(f"the parameter {quote(key)} cannot be {quote(text)}; write true or false")
    return values


def unknown_parameter(key: str, declared: Mapping[str, Any]) -> str:
    """`what; the fix` for a parameter that the manifest does not declare."""
    fix = suggest(key, declared) if declared else "declare it under master.parameters"
    return f"the workflow has no parameter {quote(key)}; {fix}"


def _misreading(key: str, text: str, value: Any, default: Any) -> str | None:
    if isinstance(value, str) and isinstance(default, int | float | list | dict):
        return f"-p {key} is read as text, although its default is {quote(default)}"
    is_word = isinstance(default, str) and (value is None or isinstance(value, bool))
    is_respelled = type(value) in (int, float) and str(value) != text.strip()
    if is_word or is_respelled:
        return f"-p {key} is read as {value}; for text, put it in quotes: -p \"{key}='{text}'\""
    return None
