"""Files as people save and type them mean the same as a clean one, or get a message that names the cause."""

import json
import os
import resource
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tricobbler import Manifest, ManifestError

from .support import cli, write

CLEAN = """\
master:
  name: café 👩‍💻
  version: "1.10"
states:
  - name: 下書き 😀
    priority: 200
    critical: true
    description: |
      Two
      lines
  - name: "no"
    accessibility: explicit
    timeout: 90
    depends_on: ["下書き 😀"]
"""


def read(data):
    Path("flow.yaml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return Manifest.read("flow.yaml")


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        b"\xfe\xff" + CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        f"%YAML 1.2\n---\n{CLEAN}...\n",
        f"---\n{CLEAN}---\n",
        CLEAN.replace('"1.10"', "1.10").replace('"no"', "no"),
        CLEAN.replace("200", '"200"').replace("90", "'1.5m'"),
        CLEAN.replace("true", "yes").replace("explicit", "Explicit"),
        CLEAN.replace("true", '"True"'),
        CLEAN.replace('["下書き 😀"]', "下書き 😀"),
        CLEAN + "    stage:\n    on_failure: ~\n    parameters: []\n    resources: {}\nexecution:\nagents: []\n",
        "x-slow: &slow {timeout: 90, name: overridden}\n" + CLEAN.replace("timeout: 90", "<<: *slow"),
    ],
)
def test_it_means_the_same(data):
    assert read(data) == read(CLEAN)


@pytest.mark.parametrize("indent", [None, "\t"])
def test_json_is_read_too(indent):
    assert read(json.dumps(read(CLEAN).to_dict(), indent=indent)) == read(CLEAN)


def test_free_values_follow_yaml_1_2():
    typed = "{a: no, on: 1e3, b: 010, c: 2026-01-02, d: 1:30, e: 0x10, f: '1', g: ~, h: !!str 2, 3: True, i: 1_000}"
    values = read(f"master: {{name: x, parameters: {typed}}}\nstates: {{name: a}}").master.parameters
    assert list(values) == ["a", "on", "b", "c", "d", "e", "f", "g", "h", "3", "i"]
    assert list(values.values()) == ["no", 1000.0, 10, "2026-01-02", "1:30", 16, "1", None, "2", True, "1_000"]


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ("master:\n  name: café".encode("cp1252"), "flow.yaml:2:12: byte 0xE9 is not UTF-8"),
        ("master: x".encode("utf-16-le"), "UTF-16 without a byte-order mark"),
        (CLEAN.replace("  name: café", "\tname: café"), "flow.yaml:2:1: .* indent with spaces"),
        (f"{CLEAN}---\n{CLEAN}", "flow.yaml:16:1: a second YAML document"),
        (CLEAN.replace("90", "1:30"), "flow.yaml:13:5: 'timeout' cannot be '1:30'; .* 90s"),
        (CLEAN.replace("200", "1,000"), "cannot be '1,000'"),
        (CLEAN + "    when: {{ x }}", "flow.yaml:15:12: .* quote it"),
        (CLEAN + "    when: {{ x }} > 1", "quote"),
        (CLEAN + "agents:\n  a: {type: chat, model: ${MODEL}}", "flow.yaml:16:.* in quotes"),
        (CLEAN + "    description: {name}", "cannot be a mapping; write some text, in quotes"),
        (CLEAN + "    description: Note: this", "put text that holds ': ' in quotes"),
        (CLEAN + '    description: "C:\\Users"', "single quotes"),
        (CLEAN + '    description: "open', "flow.yaml:15:18: .* close this quote"),
        (CLEAN + "    description: *bold", "unknown alias"),
        (CLEAN + "    description: !!python/object/apply:os.getcwd []", "is not supported"),
        (CLEAN + "    parameters: &loop {a: *loop}", "unknown alias"),
        (CLEAN + "    resources: {tools:x}", "put a space after the colon"),
        (f"```yaml\n{CLEAN}```\n", "Markdown fence"),
        (CLEAN.replace("name: café", "name:\u00a0café"), "flow.yaml:2:8: .* no-break space"),
        ("", "is empty"),
        ("# nothing\n", "is empty"),
        ("just text", "write a mapping"),
    ],
)
def test_a_file_in_doubt_is_refused_with_its_cause(data, expected):
    with pytest.raises(ManifestError, match=expected):
        read(data)


def test_a_missing_file_offers_its_neighbour():
    read(CLEAN)
    with pytest.raises(ManifestError, match=r"did you mean flow\.yaml"):
        Manifest.read("flow.yml")
    with pytest.raises(ManifestError, match="this is a folder"):
        Manifest.read(".")


def test_paths_with_spaces_from_another_folder_under_the_c_locale():
    write("my project/my agents.py", "def greet(runtime):\n    runtime.log('héllo')\n    return '世界'")
    write("my project/data dir/note.txt", "näh")
    write(
        "my project/my flow.yaml",
        """
        master: {name: 名前}
        agents:
          挨拶: {type: function, function: "my agents.py:greet"}
          ../cat: {type: command, command: [cat, note.txt], cwd: data dir}
        states: [{name: ../cat}, {name: 挨拶}]
        """,
    )
    Path("elsewhere").mkdir()
    options = {"cwd": "elsewhere", "env": os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}}
    cli("run", "../my project/my flow.yaml", "--run-id", "run", **options)
    assert json.loads(cli("show", "../cat", "--json", **options).stdout)["result"] == "näh"
    assert json.loads(cli("show", "--json", **options).stdout)["result"] == "世界"
    assert "h\\xe9llo" in cli("logs", **options).stdout
    assert len(list(Path("elsewhere/.tricobbler/run/attachments").iterdir())) == 4


BOMB = "x-0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"x-{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12)
)
TEMPLATE = "master: {name: x}\nagents: {a: {type: command, command: [echo, %s]}}\nstates: [{name: a}]"
TOO_MUCH = {
    "size": (lambda: "#" * (33 << 20), "over 32 MiB"),
    "nesting": (lambda: "master: " + "[" * 200_000, "more than 64 levels"),
    "nesting by alias": (
        lambda: (
            "x-0: &a0 []\n"
            + "".join(f"x-{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 1500))
            + "master: {name: x, parameters: {deep: *a1499}}\nstates: [{name: a}]"
        ),
        "limit of 64 levels",
    ),
    "aliases": (lambda: BOMB, "with aliases expanded"),
    "aliased text": (lambda: f"x-a: &a {'x' * 1_000_000}\nx-b: [{'*a, ' * 5000}]", "with aliases expanded"),
    "states": (lambda: "master: {name: x}\nstates:\n" + "- {name: a}\n" * 100_001, "more than 100,000 states"),
    "problems": (lambda: "master: {name: x}\nstates:\n" + "- {nam: a}\n" * 50_000, "stopped after 500 problems"),
    "items": (
        lambda: TEMPLATE.replace("{name: a}", "{name: a, for_each: '[0] * 1000001'}") % "x",
        "the limit is 1,000,000",
    ),
    "repetition": (lambda: TEMPLATE % "\"{{ 'x' * 10**10 }}\"", "would pass the limit"),
    "power": (lambda: TEMPLATE % '"{{ 9**(9**9) }}"', "would pass the limit"),
    "padding": (lambda: TEMPLATE % "\"{{ 'x' | center(10**10) }}\"", "would pass the limit"),
    "format width": (lambda: TEMPLATE % "\"{{ '%9999999999s' % 1 }}\"", "would pass the limit"),
    "loops": (
        lambda: (
            TEMPLATE
            % f'"{{% for a in range(99999) %}}{{% for b in range(99999) %}}{"x" * 99}{{% endfor %}}{{% endfor %}}"'
        ),
        "would pass the limit",
    ),
    "command output": (lambda: TEMPLATE.replace("echo", "'yes'") % "x", "more than 64 MiB to stdout"),
}


@pytest.mark.parametrize("name", TOO_MUCH)
def test_past_a_limit_comes_a_refusal_within_bounded_memory_and_cpu(name):
    make, expected = TOO_MUCH[name]
    Path("flow.yaml").write_text(make())

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    argv = [sys.executable, "-m", "tricobbler", "run", "flow.yaml"]
    done = subprocess.run(argv, capture_output=True, text=True, preexec_fn=cap)
    assert done.returncode in (1, 2)
    assert expected in done.stderr
    assert "Traceback" not in done.stderr


def test_python_data_that_holds_itself_is_refused():
    loop = []
    loop += [loop, loop]
    with pytest.raises(ManifestError, match="hold itself"):
        Manifest.from_dict({"master": {"name": "x", "parameters": {"a": loop}}, "states": [{"name": "a"}]})


FULL = b"""\
master: {name: x, stages: [a, b], parameters: {p: [1, {q: 2}]}}
execution: {timeout: 1s, dask: {address: "${D:-x}"}}
mcp_servers: {s: {command: [x, "{{ p }}"], env: {A: b}}}
agents: {c: {type: command, command: [x, "{{ p }}"]}, m: {type: mcp, server: s, tool: t, arguments: {a: "{{ p }}"}}}
states:
  - {name: c, stage: a, parameters: {return_type: {type: object, properties: {a: {$ref: "#/$defs/a"}}, $defs: {a: {}}}}}
  - {name: m, stage: b, depends_on: {x: {state: c}}, when: x, for_each: p, on_failure: c, max_retry: 1}
  - {name: w, stage: b, depends_on: [c], wait: {prompt: "{{ c }}", schema: {type: [string]}}}
  - {name: z, stage: b, workers: {agents: [c]}, resources: {tools: s.t}}
"""
PIECES = [
    b"[]",
    b"{}",
    b"~",
    b"[[1]]",
    b"{a: {}}",
    b"*x",
    b"&x ",
    b"!!int ",
    b"1e999",
    b'""',
    b"\n",
    b": ",
    b"\xff",
    b"-",
]


@given(st.data())
def test_a_damaged_file_is_read_or_refused_and_never_crashes(data):
    words = FULL.split(b" ")
    for index in data.draw(st.lists(st.integers(0, len(words) - 1), min_size=1, max_size=3)):
        words[index] = data.draw(st.sampled_from(PIECES)) + words[index].lstrip(b"abcdefghijklmnopqrstuvwxyz")
    with suppress(ManifestError):
        manifest = read(b" ".join(words))
        assert Manifest.from_dict(manifest.to_dict()) == manifest
