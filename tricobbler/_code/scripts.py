"""The user's own scripts that a command runs: finding them among its arguments, and a digest of each."""

import hashlib
import os
import re
import shlex
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from tricobbler._code import modules, places, reach

_SHELL = re.compile(r"(ba|da|k|z|fi)?sh")
_INTERPRETER = re.compile(
    r"(python|pypy|ruby|perl|php|lua|luajit|tclsh)[\d.]*|node|nodejs|deno|bun|tsx|ts-node|Rscript|julia|pwsh|java|go"
    r"|[gm]?awk|osascript|groovy|elixir|swift|dart"
)
_LAUNCHER = re.compile(r"env|exec|nice|nohup|time|timeout|sudo|uv|poetry|pipenv|pdm|hatch|pixi|conda|npx|pnpm|bundle")
_SCRIPT_SUFFIXES = (".py", ".js", ".mjs", ".ts", ".sh", ".rb")
_INLINE_CODE = re.compile(r"-[a-zA-Z]*[ce]|--eval|--command")
_SYSTEM_FOLDERS = ("/bin/", "/sbin/", "/usr/", "/opt/", "/nix/", "/snap/", "/lib/")


class Scripts:
    """The scripts of one workflow, by their paths from its folder, which may move."""

    def __init__(self, folder: Path) -> None:
        self.digests: dict[str, str | None] = {}
        """What each script was when it was last looked at. None if it was gone."""
        self._folder = os.path.realpath(folder)
        self._stamps: dict[str, dict[str, object]] = {}

    def run_by(self, argv: Sequence[str], cwd: Path, search_path: str | None) -> dict[str, str]:
        """The digest of each script that this command runs. It reads files, so call it off the loop."""
        found = {}
        for path in _scripts_in(list(argv), str(cwd), search_path, self._folder):
            is_inside = path.startswith(self._folder + os.sep)
            name = os.path.relpath(path, self._folder) if is_inside else path
            if digest := self.look_at(name):
                found[name] = digest
        return found

    def look_at(self, name: str) -> str | None:
        """A script's digest as it is now. Its files are read again only if they were touched."""
        stamps = self._stamps.get(name)
        if stamps is None or any(_stamp(path) != stamp for path, stamp in stamps.items()):
            path = os.path.join(self._folder, name)
            stamp = _stamp(path)
            self.digests[name], imported = _digest(path)
            self._stamps[name] = {each: _stamp(each) for each in imported} | {path: stamp}
        return self.digests[name]


def _stamp(path: str) -> object:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino


def _digest(path: str) -> tuple[str | None, Iterable[str]]:
    """A script's digest, and the files that went into it."""
    try:
        with open(path, "rb") as file:
            first_line = file.readline(200)
            is_python = path.endswith(".py") or (first_line.startswith(b"#!") and b"python" in first_line)
            script = modules.read_module(path, is_script=True) if is_python else None
            if script is not None and (code := reach.script_code(script)):
                return code
            file.seek(0)
            return hashlib.file_digest(file, "sha256").hexdigest()[:20], ()
    except OSError:
        return None, ()


def _scripts_in(argv: list[str], cwd: str, search_path: str | None, folder: str) -> Iterator[str]:
    if not argv:
        return
    program, name = argv[0], os.path.basename(argv[0])
    if _SHELL.fullmatch(name) or _INTERPRETER.fullmatch(name):
        yield from _given_to_interpreter(argv, cwd, search_path, folder)
    elif _LAUNCHER.fullmatch(name):
        yield from _given_to_launcher(argv, cwd, search_path, folder)
    elif os.sep in program:
        yield from _if_own(os.path.join(cwd, program), folder)
    elif (found := shutil.which(program, path=search_path)) and os.path.realpath(found).startswith(folder + os.sep):
        yield from _if_own(found, folder)


def _given_to_launcher(argv: list[str], cwd: str, search_path: str | None, folder: str) -> Iterator[str]:
    for index, word in enumerate(argv[1:], 1):
        name = os.path.basename(word)
        if _SHELL.fullmatch(name) or _INTERPRETER.fullmatch(name) or word.startswith("./"):
            yield from _scripts_in(argv[index:], cwd, search_path, folder)
            return
        if word.endswith(_SCRIPT_SUFFIXES) and argv[index - 1] == "run":  # As in `uv run step.py`.
            yield from _if_own(os.path.join(cwd, word), folder)
            return


def _given_to_interpreter(argv: list[str], cwd: str, search_path: str | None, folder: str) -> Iterator[str]:
    name = os.path.basename(argv[0])
    for word, following in zip(argv[1:], [*argv[2:], ""]):
        if _SHELL.fullmatch(name) and re.fullmatch(r"-[a-zA-Z]*c", word):
            for command in _simple_commands(following):
                yield from _scripts_in(command, cwd, search_path, folder)
            return
        if word == "-m":
            base = os.path.join(cwd, *following.split("."))
            yield from _if_own(f"{base}.py", folder)
            yield from _if_own(os.path.join(base, "__main__.py"), folder)
            return
        if word == "-" or (_INLINE_CODE.fullmatch(word) and not _SHELL.fullmatch(name)):
            return
        if name.endswith("awk") and word != "-f":  # Its first word is code, and the others are data.
            continue
        path = os.path.join(cwd, following if name.endswith("awk") else word)
        if os.path.isfile(path):  # Any file after the first is the script's data.
            yield from _if_own(path, folder)
            return


def _simple_commands(text: str) -> Iterator[list[str]]:
    """The commands in a line of shell, as far as they can be told without running it."""
    for line in text.replace("\\\n", " ").splitlines():
        lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        try:
            words = list(lexer)
        except ValueError:
            continue
        command: list[str] = []
        for word in [*words, ";"]:
            if word in (";", "&", "&&", "|", "||", "(", ")"):
                yield command
                command = []
            elif command or not re.fullmatch(r"\w+=.*|if|then|else|do|while|until|!|\{", word):
                command.append(word)


def _if_own(path: str, folder: str) -> Iterator[str]:
    path = os.path.realpath(path) if "\0" not in path else ""
    python_bins = tuple(os.path.join(os.path.realpath(prefix), "bin", "") for prefix in (sys.prefix, sys.base_prefix))
    if not os.path.isfile(path) or places.is_installed(path) or path.startswith(python_bins):
        return
    is_in_virtual_environment = os.path.isfile(os.path.join(os.path.dirname(path), os.pardir, "pyvenv.cfg"))
    is_the_systems = path.startswith(_SYSTEM_FOLDERS) and not path.startswith(folder + os.sep)
    if not is_in_virtual_environment and not is_the_systems:
        yield path
