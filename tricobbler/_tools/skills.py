"""Skills, in the layout of agentskills.io: a folder with a SKILL.md, and other files that a model reads on request."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from tricobbler._base import limits
from tricobbler._base.decoding import Unreadable, decode
from tricobbler._base.errors import TricobblerError
from tricobbler._base.media import as_media, mention
from tricobbler._base.plain import digest
from tricobbler._base.text import quote, suggest
from tricobbler._manifest import yaml_reader
from tricobbler._runtime.tool_server import ToolReply, ToolSpec

TOOL = "skill_read"
_MAIN = "SKILL.md"
_NAME = re.compile(r"[^\W_]+(-[^\W_]+)*")
_FRONT_MATTER = re.compile(r"(---[ \t]*\n.*?)^---[ \t]*$", re.DOTALL | re.MULTILINE)
_LONGEST_NAME, _LONGEST_DESCRIPTION = 64, 1024
_NOT_A_SKILLS_OWN = ("__pycache__", "node_modules")


class BadSkill(Exception):
    """Says `what; the fix`."""


@attrs.frozen
class Skill:
    """`files` has the checksum of each file that may be read, by its path in the folder."""

    name: str
    description: str
    folder: Path
    files: Mapping[str, str]

    def read(self, file: str) -> ToolReply:
        """One of its files, for a model. It blocks, and raises TricobblerError."""
        file = os.path.normpath(file)
        if file not in self.files:
            raise TricobblerError(
                f"the skill {quote(self.name)} has no file {quote(file)}; {suggest(file, self.files)}"
            )
        data = _bytes_inside(self.folder, file)
        if data is None or hashlib.sha256(data).hexdigest() != self.files[file]:
            raise TricobblerError(f"{quote(file)} has changed since the run began, so it cannot be read")
        if media := as_media(data, file):
            return ToolReply(mention(media), media=[media])
        try:
            text = decode(data, None, "read")
        except Unreadable:
            raise TricobblerError(f"{quote(file)} is neither UTF-8 text, an image nor a PDF") from None
        if file == _MAIN and (others := [name for name in self.files if name != _MAIN]):
            text += "\n".join([f"\n\nThe skill's other files, in {self.folder}:", *others])
        return ToolReply(text)


def find(folder: Path, shown: str) -> list[Skill]:
    """The skill that a folder is, or those that it holds. `shown` is its name in messages. Raises BadSkill."""
    try:
        if not folder.is_dir():
            raise BadSkill(f"there is no folder {quote(shown)}; name a skill's folder, or one that holds skills")
        if (folder / _MAIN).exists():
            return [_load(folder, shown)]
        inner = [each for each in sorted(folder.iterdir()) if (each / _MAIN).exists()]
        if not inner:
            raise BadSkill(f"{quote(shown)} has no {_MAIN}, and neither has any folder in it; add one, in capitals")
        return [_load(each, os.path.join(shown, each.name)) for each in inner]
    except (OSError, ValueError) as error:
        raise BadSkill(f"cannot read the skills in {quote(shown)} ({error}); check the path") from None


def _load(folder: Path, shown: str) -> Skill:
    real, main = folder.resolve(), os.path.join(shown, _MAIN)
    files = dict(_checksums(real, shown))
    if _MAIN not in files:
        raise BadSkill(f"{main} is no file inside its folder; put the file itself there")
    fields = _front_matter(_bytes_inside(real, _MAIN) or b"", main)

    def refuse(key: str, what: str) -> BadSkill:
        return BadSkill(f"{main}:{yaml_reader.position(fields.get(key, fields))[0]}: {what}")

    for key in ("name", "description"):
        if not isinstance(getattr(fields.get(key), "value", None), str) or not fields[key].value.strip():
            raise refuse(key, f"the skill has no {key}; add `{key}: TEXT` between the --- lines")
    name, description = fields["name"].value, " ".join(fields["description"].value.split())
    if not _NAME.fullmatch(name) or name != name.lower() or len(name) > _LONGEST_NAME:
        fix = f"use up to {_LONGEST_NAME} lowercase letters and digits, with single hyphens between them"
        raise refuse("name", f"{quote(name)} cannot be a skill's name; {fix}")
    if name not in (own := os.path.basename(os.path.abspath(folder)), real.name):
        raise refuse("name", f"the skill {quote(name)} is in the folder {quote(own)}; give both the same name")
    if len(description) > _LONGEST_DESCRIPTION:
        raise refuse("description", f"the description has over {_LONGEST_DESCRIPTION:,} characters; shorten it")
    return Skill(name, description, real, files)


def _front_matter(data: bytes, main: str) -> dict[str, Any]:
    try:
        found = _FRONT_MATTER.match(decode(data, None, "read"))
        fields = yaml_reader.parse(found[1])[0] if found else None
    except Unreadable as error:
        raise BadSkill(f"{main}:{error.line}: this is not UTF-8 text; save it as that") from None
    except yaml_reader.YamlError as error:
        raise BadSkill(f"{main}:{error.position[0]}: {error}") from None
    if not isinstance(fields, dict):
        raise BadSkill(f"{main}:1: it has no front matter; begin it with name and description between two --- lines")
    return fields


def _checksums(folder: Path, shown: str) -> Iterator[tuple[str, str]]:
    """Hidden files, and links that lead out of the folder, are no part of a skill."""
    files = total = 0
    for above, inner, names in os.walk(folder):
        inner[:] = sorted(name for name in inner if not name.startswith(".") and name not in _NOT_A_SKILLS_OWN)
        for file in (os.path.relpath(os.path.join(above, name), folder) for name in sorted(names) if name[0] != "."):
            if (data := _bytes_inside(folder, file)) is None:
                continue
            files, total = files + 1, total + len(data)
            if files > limits.SKILL_FILES or total > limits.SKILL_BYTES:
                most = f"{limits.SKILL_FILES:,} files or {limits.SKILL_BYTES // limits.MIB} MiB"
                raise BadSkill(f"the skill in {quote(shown)} has more than {most}; move what it does not need")
            yield file, hashlib.sha256(data).hexdigest()


def _bytes_inside(folder: Path, file: str) -> bytes | None:
    path = Path(os.path.realpath(folder / file))
    if not path.is_relative_to(folder) or not path.is_file():
        return None
    with path.open("rb") as opened:
        return opened.read(limits.SKILL_BYTES + 1)


def facet(skills: Sequence[Skill]) -> str:
    """A digest of all that a model can have of them."""
    return digest(sorted([skill.name, sorted(skill.files.items())] for skill in skills))


def spec(skills: Sequence[Skill]) -> ToolSpec:
    """The tool that reads them."""
    properties = {
        "name": {"type": "string", "enum": [skill.name for skill in skills]},
        "file": {"type": "string", "description": "One of the files that its instructions name."},
    }
    schema = {"type": "object", "properties": properties, "required": ["name"], "additionalProperties": False}
    return ToolSpec(TOOL, "Read a skill's instructions, or one of its other files.", schema)


def read(skills: Sequence[Skill], arguments: Mapping[str, Any]) -> ToolReply:
    """Answer a call that fits `spec`. It blocks."""
    return next(skill for skill in skills if skill.name == arguments["name"]).read(arguments.get("file") or _MAIN)


def catalogue(skills: Sequence[Skill]) -> str:
    """What a model is told up front."""
    lead = f"You have these skills. Before work that one of them fits, read it with the tool {TOOL}, and follow it."
    return "\n".join([lead, *(f"- {skill.name}: {skill.description}" for skill in skills)])
