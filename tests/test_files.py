"""Files and tables: read as people save them, confined, and part of the basis by their contents."""

import os
import random
from pathlib import Path

import pytest

from tricobbler import Manifest, ManifestError, Scheduler
from tricobbler._base import tables
from tricobbler.testing import ScriptedChat

from .chatting import chat_state
from .support import context, reran, statuses, write

PLAIN = 'id,name\n007,"Zoë, the first"\n2,"two\nlines"\n'
RECORDS = [{"id": "007", "name": "Zoë, the first"}, {"id": "2", "name": "two\nlines"}]
SEMICOLONS = 'id;name\n007;Zoë, the first\n2;"two\nlines"\n'
SAVED = {
    "plain": PLAIN.encode(),
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "semicolons": SEMICOLONS.encode(),
    "tabs": SEMICOLONS.replace(";", "\t").encode(),
    "sep": f"sep=;\n{SEMICOLONS}".encode(),
    "empty rows": f"\n{PLAIN},\n\n".replace("name\n", "name\n , \n").encode(),
    "spaces": PLAIN.replace("id,name", " id ,\u00a0name ").encode(),
    "title": f"People, as of May\n\n{SEMICOLONS}".encode(),
    "padded title": f"People,\n,\n{PLAIN}".encode(),
    "empty columns": b'id,name,,\n007,"Zo\xc3\xab, the first",,\n2,"two\nlines",,\n',
}


def value_of(run, template, **keys):
    result = run([{"name": "a", "value": template}], **keys)
    return result.results["a"] if result.status == "succeeded" else result.states["a"].error.message


@pytest.mark.parametrize("data", SAVED.values(), ids=SAVED)
def test_a_table_reads_the_same_however_it_was_saved(run, data):
    Path("t.csv").write_bytes(data)
    assert value_of(run, "{{ rows('t.csv') }}") == RECORDS


@pytest.mark.parametrize(
    ("name", "text", "records"),
    [
        ("t.csv", "text\nhello, world\nplain\nmore\n", "t.csv:2: this row has 2 cells"),
        ("t.csv", "text\nhello; world\nplain\n", [{"text": "hello; world"}, {"text": "plain"}]),
        ("t.csv", "name;price\nTea;1,5\nJam;2,5\n", [{"name": "Tea", "price": "1,5"}, {"name": "Jam", "price": "2,5"}]),
        ("t.csv", ",n\n0,5\n", [{"column 1": "0", "n": "5"}]),
        ("t.csv", "a,b\n", []),
        ("t.csv", "id,\n1,2\n3,4\n", [{"id": "1", "column 2": "2"}, {"id": "3", "column 2": "4"}]),
        ("t.csv", "text\nhello, world\nso, long\n", "t.csv:2: this row has 2 cells"),
        ("t.csv", 'a, b\n1, "x, y"\n', [{"a": "1", "b": "x, y"}]),
        ("t.csv", "a,b\n1, x\n", [{"a": "1", "b": " x"}]),
        ("t.csv", "a,b\n1,2\n3\n", "t.csv:3: this row has 1 cell"),
        ("t.csv", "Title\na;b\n1;2\n3;4\n5;6;7\n", "t.csv:5: this row has 3 cells"),
        ("t.csv", "a,b,a\n1,2,3\n", "t.csv:1: the columns 1 and 3 have the same name"),
        ("t.csv", "a,b\n1,2\na,b\n", "t.csv:3: the header is repeated"),
        ("t.csv", 'a,b\n1,"open\n2,3\n', "t.csv:2: a quote is not closed"),
        ("t.jsonl", '{"n": 1}\n\n{"n": 2}\n', [{"n": 1}, {"n": 2}]),
        ("t.jsonl", '{"n": 1}\n{n}\n', "t.jsonl:2: this is not JSON"),
        ("t.json", '[{"n": 1}]', [{"n": 1}]),
        ("t.json", '{"n": 1}', "t.json:1: the JSON is no list"),
    ],
)
def test_an_odd_table_is_read_rightly_or_refused_with_its_line(run, name, text, records):
    write(name, text)
    found = value_of(run, f"{{{{ rows('{name}') }}}}")
    assert found.startswith(records) if isinstance(records, str) else found == records


def test_a_code_page_is_never_guessed(run):
    Path("t.csv").write_bytes(PLAIN.encode("cp1252"))
    calls = {"guess": "rows('t.csv')", "named": "rows('t.csv', encoding='cp1252')", "text": "read('t.csv', 'cp1252')"}
    result = run([{"name": name, "value": f"{{{{ {call} }}}}"} for name, call in calls.items()])
    assert result.states["guess"].error.message.startswith("t.csv:2: byte 0xEB is not UTF-8")
    assert dict(result.results) == {"named": RECORDS, "text": PLAIN}


def test_a_table_is_parsed_once_and_no_agent_can_change_it(run, monkeypatch):
    parsed, records = [], tables.records
    monkeypatch.setattr(tables, "records", lambda *given: parsed.append(1) or records(*given))
    write("t.csv", PLAIN)
    state = {"name": "a", "for_each": "range(20)", "inputs": {"table": "{{ rows('t.csv') }}"}}
    assert (run([state], {"a": lambda table: table.pop()["id"]}).results["a"], len(parsed)) == (["2"] * 20, 1)


def test_of_fifty_files_a_resume_pays_for_the_edited_and_the_new(run, resume):
    for number in range(50):
        write(f"in [2026]/{number:02}.txt", f"text {number}")
    states = [
        chat_state("each", for_each="glob('*.txt', folder)", parameters={"user_prompt": "{{ read(item) }}"}),
        chat_state("all", depends_on="each"),
    ]
    with ScriptedChat(lambda request: request["messages"][0]["content"][:20]) as chat:
        keys = {"agents": {"model": chat.agent()}, "parameters": {"folder": "in [2026]"}}
        run(states, **keys)
        write("in [2026]/03.txt", "text 3")
        assert reran(resume(states, **keys)) == ["each"] and len(chat.requests) == 51
        write("in [2026]/07.txt", "edited")
        write("in [2026]/01b.txt", "added")
        result = resume(states, **keys)
    paid = [request["messages"][0]["content"][:6] for request in chat.requests[51:]]
    assert (sorted(paid), result.results["each"][:3]) == (
        ["added", "all\n\n<", "edited"],
        ["text 0", "text 1", "added"],
    )


@pytest.mark.parametrize("isolation", ["local", "process"])
@pytest.mark.parametrize("named", ["src/a.py", "src/*.py", "src"])
def test_files_and_track_rerun_what_read_them(run, resume, isolation, named):
    states = [{"name": "listed", "files": named}, {"name": "tracked", "isolation": isolation}, "other"]
    agents = {"listed": int, "tracked": lambda runtime: runtime.track(named), "other": int}
    write("src/b.txt", "")
    run(states, agents)
    for attempts, text in enumerate(["made", "edited"], 2):
        write("src/a.py", text)
        resume(states, agents)
        write("src/a.py", text)
        assert [state.attempts for state in resume(states, agents).states.values()] == [attempts, attempts, 1]


def test_what_the_run_writes_in_its_folder_is_no_edit_but_a_persons_change_is(run, resume):
    def put(runtime, text):
        (runtime.run_folder / "notes").write_text(text)

    states = [
        {"name": "first", "agent_id": "put", "parameters": {"args": {"text": "one"}}},
        {"name": "reader", "priority": 2, "value": "{{ read(run.folder ~ '/notes') }}"},
        {"name": "later", "priority": 1, "agent_id": "put", "parameters": {"args": {"text": "two"}}},
    ]
    result = run(states, [put])
    assert reran(resume(states, [put])) == []
    (result.run_dir / "files/notes").write_text("by hand")
    assert resume(states, [put]).results["reader"] == "by hand"


def test_a_reader_of_the_runs_folder_runs_again_when_a_state_before_it_rewrites_the_file(run, resume):
    def put(runtime, text):
        (runtime.run_folder / "notes").write_text(f"{text} {runtime.attempt}")

    states = [
        "put",
        {"name": "reader", "priority": 2, "value": "{{ read(run.folder ~ '/notes') }}"},
        {"name": "judge", "priority": 1, "on_failure": "put", "max_retry": 1},
    ]
    agents = {"put": put, "judge": lambda runtime: 1 / runtime.attempt}
    assert run(states, agents, parameters={"text": "one"}).results["reader"] == "one 1"
    assert resume(states, agents, parameters={"text": "two"}).results["reader"] == "two 2"


def test_a_folder_counts_with_its_hidden_files_and_a_name_that_finds_nothing_warns(run, resume, caplog):
    states = [{"name": "a", "value": 1, "files": ["conf", "rael.txt"]}]
    write("conf/.rc", "one")
    run(states)
    write("conf/.rc", "two")
    assert (reran(resume(states)), "nothing is at 'rael.txt'" in caplog.text) == (["a"], True)


def test_an_answer_falls_with_the_file_that_its_question_showed(run, resume):
    states = [{"name": "ask", "wait": {"prompt": "Ship {{ read('notes') }}?"}}]
    write("notes", "one")
    run(states)
    context().signal("ask", "yes")
    write("notes", "two")
    assert resume(states).status == "waiting"
    context().signal("ask", "yes")
    assert resume(states).status == "succeeded"


@pytest.mark.parametrize("use", ["read(path)", "rows(path)", "glob('*', path)", "glob(path ~ '*')", "files"])
@pytest.mark.parametrize("path", ["../secret/", "link/", "ABSOLUTE", ".tricobbler/run/", "sub/../../secret/"])
def test_a_path_from_a_model_cannot_leave_the_allowed_folders(run, tmp_path, monkeypatch, use, path):
    write("secret/key.csv", "MARKER\n1")
    monkeypatch.chdir(write("flow/sub/keep", "").parent.parent)
    Path("link").symlink_to(tmp_path / "secret")
    path = f"{tmp_path}/secret/" if path == "ABSOLUTE" else path
    state = {"files": "{{ path }}", "value": 1} if use == "files" else {"value": f"{{{{ {use} }}}}"}
    with ScriptedChat([path if "glob" in use else f"{path}key.csv"]) as chat:
        result = run([chat_state("path"), {"name": "a", "depends_on": "path", **state}], {"model": chat.agent()})
    assert "leads" in result.states["a"].error.message


def test_where_a_path_may_lead(tmp_path):
    for name in ("outside/a.txt", "given/b.txt", "flow/c.txt", "flow/vars", "flow/.env.local"):
        write(name, "A=1")
    reads = {"literal": "'../outside/a.txt'", "input": "given ~ '/b.txt'", "own": "'c' ~ '.txt'"}
    reads |= {"variables": "'va' ~ 'rs'", "dotted": "'.env' ~ '.local'", "beside": "given ~ '/../outside/a.txt'"}
    Manifest.from_dict(
        {
            "master": {"name": "t", "inputs": {"given": {"type": "string", "format": "path"}}},
            "execution": {"env_file": "vars"},
            "states": [{"name": name, "value": f"{{{{ read({path}) }}}}"} for name, path in reads.items()],
        }
    ).write("flow/workflow.yaml")
    result = Scheduler("flow/workflow.yaml", parameters={"given": "given"}).start()
    assert list(result.results) == ["literal", "input", "own"]


def test_a_pattern_finds_no_run_and_warns_when_it_finds_nothing(run, caplog):
    write("b/2.txt", "")
    write("a.txt", "")
    patterns = ["'**/*.txt'", "'*', 'b'", "'.tricobbler/*/*'"]
    assert value_of(run, [f"{{{{ glob({each}) }}}}" for each in patterns]) == [["a.txt", "b/2.txt"], ["b/2.txt"], []]
    assert "no file matches '.tricobbler/*/*'" in caplog.text


INCLUDING = """
    master: {name: t, parameters: {topic: cats}}
    states:
      - {name: a, agent_id: model, parameters: {user_prompt: {file: p.md}, return_type: {file: s.json}}}
"""


def test_a_prompt_and_a_schema_in_files_are_kept_with_the_run_and_read_again():
    write("flow/workflow.yaml", INCLUDING)
    Path("flow/p.md").write_bytes("Count\r\n{{ topic }}".encode("utf-8-sig"))
    write("flow/s.json", '{"type": "integer"}')
    with ScriptedChat(["1", "2"]) as chat:
        scheduler = Scheduler("flow/workflow.yaml", {"model": chat.agent()})
        kept = Manifest.read(scheduler.start().run_dir / "manifest.yaml").states[0].parameters
        write("flow/p.md", "Count {{ topic }} again")
        assert scheduler.resume().results["a"] == 2
    assert kept == {"user_prompt": "Count\n{{ topic }}", "return_type": {"type": "integer"}}


@pytest.mark.parametrize(
    ("name", "text", "place"),
    [
        ("p.md", "About topc.\n\n  {{ topc }}", "flow/p.md:3:6: unknown name 'topc'"),
        ("p.md", "One\n{{ topic + }}", "flow/p.md:2:1: bad template"),
        ("s.json", '{\n"requird": []}', "flow/s.json:2:1: "),
        ("s.json", None, "flow/workflow.yaml:3:"),
    ],
)
def test_a_mistake_in_such_a_file_has_that_files_line(name, text, place):
    for each, contents in ({"workflow.yaml": INCLUDING, "p.md": "Go.", "s.json": "{}"} | {name: text}).items():
        if contents is not None:
            write(f"flow/{each}", contents)
    with pytest.raises(ManifestError) as caught:
        Manifest.read("flow/workflow.yaml")
    assert [problem[: len(place)] for problem in caught.value.problems] == [place]


def draw_state(chance, index):
    """A state whose result holds all that it saw, with some of every key that takes a template."""
    earlier = [f"s{other}" for other in range(index)]
    state = {"name": f"s{index}", "depends_on": {}}
    seen = chance.sample(["number", "word", "read(place ~ '/c.md')"], chance.randint(0, 1))
    if earlier and chance.random() < 0.8:
        some = chance.sample(earlier, min(index, 2))
        state["depends_on"]["source"] = chance.choice([{"any": some}, {"state": some[0], "optional": True}])
        seen.append("source")
    if chance.random() < 0.4:
        state["for_each"] = chance.choice(["glob('*.txt')", "rows('t.csv')"])
        state["max_failures"] = chance.choice([None, 0, "100%"])
        seen += chance.sample(["item", "index", *(["read(item)"] if "glob" in state["for_each"] else [])], 2)
    seen += chance.sample(["read('a.txt')", "glob('*.txt')", "rows('t.csv')"], chance.randint(0, 1))
    state["when"] = chance.choice([None, None, "number > 0", "'1' in read('a.txt')"])
    state["check"] = chance.choice([None, None, "number != 2", "'2' not in read('a.txt')"])
    template = f"{{{{ [{', '.join(seen)}] }}}}"
    return state | chance.choice(
        [
            {"value": template},
            {"agent_id": "echo", "inputs": {"seen": template}},
            {"agent_id": "opens", "inputs": {"seen": template}, "files": "a.txt"},
            {"agent_id": "tracks", "inputs": {"seen": template}},
            {"agent": {"type": "command", "shell": "cat", "stdin": template}},
            {"agent": {"type": "command", "shell": "basename $PWD", "cwd": "{{ word }}"}},
            {"agent_id": "model", "parameters": {"user_prompt": {"file": "prompt.md"}, "args": {"n": index}}},
        ]
    )


@pytest.fixture(scope="module")
def echoing():
    with ScriptedChat(lambda request: f"{request['model']}: {request['messages'][-1]['content']}") as chat:
        yield chat


@pytest.mark.parametrize("seed", range(int(os.environ.get("TRICOBBLER_TEST_SEEDS", 25))))
def test_after_any_edits_a_resume_gives_what_a_fresh_run_gives(seed, echoing):
    chance = random.Random(seed)
    states = [draw_state(chance, index) for index in range(chance.randint(2, 5))]
    agents = {
        "echo": lambda seen: seen,
        "opens": lambda seen: [seen, Path("a.txt").read_text()],
        "tracks": lambda seen, runtime: [seen, Path(runtime.track("t.csv")).read_text(), runtime.index],
    }
    agents |= {
        "model": echoing.agent(model="{{ word }}"),
        "saves": lambda runtime, number: (runtime.run_folder / "n.txt").write_text(str(number)),
    }
    states += [
        {"name": "saves"},
        {"name": "loads", "depends_on": "saves", "value": "{{ read(run.folder ~ '/n.txt') }}"},
    ]
    inputs = {"word": {"enum": ["x", "y"]}, "place": {"type": "string", "format": "path", "default": "x"}}
    output = {state["name"]: f"{{{{ [{state['name']}, word] }}}}" for state in chance.sample(states, 2)}
    files = {"a.txt": "1", "t.csv": "n\n1\n2", "prompt.md": "{{ number }}", "x/c.md": "1", "y/c.md": "2"}
    given, is_settled = {"number": 1, "word": "x", "place": "x"}, False

    def scheduler(deadline=None, **settings):
        master = {"name": "test", "parameters": {"number": 0}, "inputs": inputs}
        keys = {"master": master, "execution": {"deadline": deadline}, "states": states, "output": output}
        return Scheduler(Manifest.from_dict(keys), agents, parameters=given, **settings)

    for step in range(5):
        for name, text in files.items():
            write(name, text)
        if is_settled:
            assert scheduler(run_id="kept").explain_resume() == {}
        # A first pass, which `only` or the deadline may end early.
        early = scheduler(chance.choice([None, 0.001, 0.02]), run_id="kept")
        (early.resume if step else early.start)(only=chance.choice([None, chance.choice(states)["name"]]))
        result, fresh = scheduler(run_id="kept").resume(), scheduler().start()
        assert (dict(result.results), statuses(result), result.output) == (
            dict(fresh.results),
            statuses(fresh),
            fresh.output,
        )
        before = dict(files), dict(given)
        name = chance.choice(["a.txt", "0.txt", "z.txt", "t.csv", "prompt.md", "x/c.md"])
        files[name] = "\n".join(["n", *chance.sample("123", 2)]) if name == "t.csv" else chance.choice("123")
        given |= chance.choice(
            [{}, {"number": chance.randrange(3)}, {"word": chance.choice("xy")}, {"place": chance.choice("xy")}]
        )
        is_settled = result.status == "succeeded" and before == (files, given)
