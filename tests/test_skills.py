"""Skills: what a model is offered, what it can read, and what is checked first."""

import os
from pathlib import Path

import pytest

from tricobbler import ManifestError
from tricobbler.testing import ScriptedChat, ToolCall

from .chatting import offered, tool_replies
from .support import edit, reran, write

STATE = {
    "name": "model",
    "description": "Be brief.",
    "parameters": {"user_prompt": "Go."},
    "resources": {"skills": "skills"},
}


def skill(name, text=None, under="skills"):
    return write(
        f"{under}/{name}/SKILL.md", text or f"---\nname: {name}\ndescription: About {name}.\n---\nBODY of {name}\n"
    )


def test_names_come_up_front_and_files_on_request_from_inside_only(run):
    skill("forms")
    skill("charts", under="elsewhere").write_bytes(
        b"\xef\xbb\xbf---\r\nname: charts\r\ndescription: >\r\n  Draws\r\n  charts.\r\n---\r\n"
    )
    os.symlink("../elsewhere/charts", "skills/charts")
    write("skills/forms/references/fields.md", "FIELDS")
    write("skills/forms/.env", "SECRET")
    write("secret.txt", "SECRET")
    os.symlink("../../secret.txt", "skills/forms/link.txt")
    os.symlink("../..", "skills/forms/up")
    outside = [
        "../../secret.txt",
        str(Path("secret.txt").absolute()),
        "link.txt",
        "up/secret.txt",
        ".env",
        "../charts/SKILL.md",
    ]
    reads = [ToolCall("skill_read", {"name": "forms", "file": file}) for file in ("./references/fields.md", *outside)]
    with ScriptedChat([[ToolCall("skill_read", {"name": "forms"}), *reads], "ok"]) as chat:
        run([STATE], {"model": chat.agent()})
    first = chat.requests[0]
    assert first["messages"][0]["content"].endswith("- charts: Draws charts.\n- forms: About forms.")
    assert (offered(first), "BODY" in str(first)) == (["skill_read"], False)
    main, fields, *refused = tool_replies(chat.requests[1])
    assert ("BODY of forms" in main, main.splitlines()[-1], fields) == (True, "references/fields.md", "FIELDS")
    assert ["has no file" in reply for reply in refused] == [True] * len(outside)
    assert "SECRET" not in str(chat.requests)


def test_a_skill_is_part_of_the_definition(run, resume):
    skill("forms")
    write("skills/forms/fields.md", "old")
    with ScriptedChat(["one", "two"]) as chat:
        run([STATE], {"model": chat.agent()})
        write("skills/forms/__pycache__/x.pyc", "")
        assert reran(resume([STATE], {"model": chat.agent()})) == []
        edit("skills/forms/fields.md", "old", "new")
        assert resume([STATE], {"model": chat.agent()}).output == "two"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("# Forms\n", "skills/forms/SKILL.md:1: it has no front matter"),
        ("---\nname: forms\n---\n", "SKILL.md:2: the skill has no description"),
        ("---\nname: forms\ndescription: [a]\n---\n", "SKILL.md:3: the skill has no description"),
        ("---\nname: forms\ndescription: Use when: asked\n---\n", "SKILL.md:3: "),
        ("---\ndescription: x\nname: My Forms\n---\n", "SKILL.md:3: 'My Forms' cannot be a skill's name"),
        ("---\nname: other\ndescription: x\n---\n", "is in the folder 'forms'"),
        (f"---\nname: forms\ndescription: {'x' * 1025}\n---\n", "over 1,024 characters"),
    ],
    ids=range(7),
)
def test_a_bad_skill_is_found_before_the_run(run, text, expected):
    skill("forms", text)
    with pytest.raises(ManifestError) as raised:
        run([STATE], {"model": lambda runtime: 1})
    assert expected in str(raised.value)


def test_missing_and_clashing_folders_are_found_before_the_run(run):
    skill("forms")
    skill("forms", under="more")
    os.mkdir("empty")
    with pytest.raises(ManifestError) as raised:
        run(
            [STATE | {"resources": {"skills": ["skills", "skills/forms", "more", "empty", "none"]}}],
            {"model": lambda runtime: 1},
        )
    expected = ["already has a skill named 'forms'", "'empty' has no SKILL.md", "there is no folder 'none'"]
    assert [text in problem for text, problem in zip(expected, raised.value.problems, strict=True)] == [True] * 3
