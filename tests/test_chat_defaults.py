"""Default settings find their way on servers that refuse them, send no more than helps, and pass no wrong answer."""

import json

import genai_prices
import pydantic
import pytest

from tricobbler import ManifestError, RunFailed, Scheduler, Usage
from tricobbler.testing import Reply, ScriptedChat, ToolCall

from .chatting import NUMBER, add, ask, chat_state, every_api, in_turn, offered, tool_replies
from .support import cli, cli_json, fail, lines_of, statuses, workflow

REFUSALS = {
    "context_tools: false": (lambda request: "tools" in request, Reply("m does not support tools", status=400)),
    "structured_output: json_object_schema": (
        lambda request: request["response_format"]["type"] == "json_schema",
        Reply("1 validation error: ('body', 'response_format', 'type')", status=500),
    ),
    "structured_output: prompt": (
        lambda request: "response_format" in request,
        Reply("no response_format", status=400),
    ),
    "max_tokens_field: max_completion_tokens": (
        lambda request: "max_tokens" in request,
        Reply("Use 'max_completion_tokens' instead.", status=400),
    ),
    "api: responses": (lambda request: "input" not in request, Reply("Only supported in v1/responses.", status=404)),
    "stream: true": (lambda request: "stream" not in request, Reply(status=504, body="<html>Time-out</html>")),
}


def three_items():
    return ["before", chat_state(priority=1, for_each=[1, 2, 3], parameters={"return_type": NUMBER, "max_tokens": 9})]


@pytest.mark.parametrize("pin", REFUSALS)
def test_a_refused_default_gives_way_once_for_the_run_and_the_log_names_its_pin(run, pin):
    is_refused, refusal = REFUSALS[pin]
    served = []

    def model(request):
        served.append(not is_refused(request))
        return {"n": 1} if served[-1] else refusal

    with ScriptedChat(model) as chat:
        result = run(three_items(), {"before": int, "model": chat.agent(request_retries=0)}, max_concurrency=1)
    assert (result.results["a"], served[-3:], len(served) <= 6) == ([{"n": 1}] * 3, [True] * 3, True)
    assert f"set {pin} " in "".join(lines_of(result.run_dir / "run.log"))


@pytest.mark.parametrize(
    ("pin", "setting"),
    [
        ("context_tools: false", {"context_tools": True}),
        ("structured_output: prompt", {"structured_output": "json_schema"}),
        ("max_tokens_field: max_completion_tokens", {"max_tokens_field": "max_tokens"}),
        ("api: responses", {"api": "chat_completions"}),
        ("stream: true", {"stream": False}),
    ],
)
def test_what_the_user_set_is_never_changed(run, pin, setting):
    is_refused, refusal = REFUSALS[pin]
    with ScriptedChat(lambda request: refusal if is_refused(request) else {"n": 1}) as chat:
        result = run(three_items(), {"before": int, "model": chat.agent(request_retries=0, **setting)})
    assert (result.states["a"].status, all(map(is_refused, chat.requests))) == ("failed", True)


def test_a_states_own_tools_are_never_dropped():
    with ScriptedChat([REFUSALS["context_tools: false"][1]]) as chat, pytest.raises(RunFailed, match="that take tools"):
        ask(chat, tools=[add])


def test_context_tools_go_only_where_there_is_something_to_read(run):
    states = [
        "pages",
        chat_state("alone"),
        chat_state("each", depends_on="pages", for_each="pages"),
        chat_state("late", priority=1, accessibility="all"),
    ]
    with ScriptedChat(lambda _: "ok") as chat:
        run(states, {"pages": lambda: [1], "model": chat.agent()})
    sent = {request["messages"][0]["content"].split()[0]: request for request in chat.requests}
    assert sent["alone"] == {"model": "scripted", "messages": [{"role": "user", "content": "alone"}]}
    assert (offered(sent["each"]), len(offered(sent["late"]))) == ([], 6)
    assert len(json.dumps(sent["late"]["tools"])) <= 2200


def test_the_schema_waits_while_a_state_may_call_its_own_tools():
    with ScriptedChat([ToolCall("add", {"a": 1}), "It is two.", {"n": 2}]) as chat:
        assert ask(chat, tools=[add], return_type=NUMBER) == {"n": 2}
    assert ["response_format" in request for request in chat.requests] == [False, False, True]


class Address(pydantic.BaseModel):
    city: str
    title: str = ""


class Tree(pydantic.BaseModel):
    branches: list["Tree"] = []


def ship(to: Address, tags: list, note: str = ""):
    return [to.city, tags, note]


def grow(tree: Tree):
    return len(tree.branches)


def test_tool_schemas_have_no_references_unless_they_hold_themselves():
    with ScriptedChat(["ok"]) as chat:
        ask(chat, tools=[ship, grow])
    flat, recursive = (tool["function"]["parameters"] for tool in chat.requests[0]["tools"])
    assert ("$" in json.dumps(flat), list(flat["properties"]["to"]["properties"])) == (False, ["city", "title"])
    assert (flat["properties"]["tags"]["items"], "Tree" in recursive["$defs"]) == ({}, True)


def test_json_in_a_string_is_read_only_where_a_string_does_not_fit():
    arguments = {"to": '{"city": "Oslo"}', "tags": "[1]", "note": "[2]"}
    with ScriptedChat([ToolCall("ship", json.dumps(json.dumps(arguments))), tool_replies]) as chat:
        assert json.loads(json.loads(ask(chat, tools=[ship]))[0]) == ["Oslo", [1], "[2]"]


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        ("<think>\nHm.\n</think>\n\nyes", "yes"),
        ("The template opened it.\n</think>\n\nyes", "yes"),
        ("Write <think> and </think>\nround it.", "Write <think> and </think>\nround it."),
    ],
)
def test_thinking_is_no_part_of_the_answer(text, answer):
    with ScriptedChat([text]) as chat:
        assert ask(chat) == answer


def test_a_draft_inside_the_thinking_is_not_the_json():
    with ScriptedChat(['<thinking>\n```json\n{"n": 1}\n```\n</thinking>\n{"n": 2}']) as chat:
        assert ask(chat, return_type=NUMBER) == {"n": 2}


def test_thinking_alone_is_no_answer():
    with ScriptedChat(["<think>On and on"]) as chat, pytest.raises(RunFailed, match="empty"):
        ask(chat)


@pytest.mark.parametrize(
    "text",
    [
        'I will add.\n<tool_call>{"name": "add", "arguments": {"a": 1}}</tool_call>',
        '```json\n[{"name": "add", "parameters": {"a": 1}}]\n```',
        "<function=add>{}</function>",
        'I will call it.\n```json\n{"name": "add", "arguments": {"a": 1}}\n```',
    ],
)
def test_a_call_written_as_text_goes_back_and_is_never_the_result(text):
    with ScriptedChat([text, ToolCall("add", {"a": 1}), "two"]) as chat:
        assert ask(chat, tools=[add]) == "two"
    with ScriptedChat([text] * 3) as chat, pytest.raises(RunFailed, match="call of 'add' as text"):
        ask(chat, tools=[add])
    with ScriptedChat([text]) as chat:
        assert ask(chat) == text


@pytest.mark.parametrize(("text", "status"), [("**Yes.**", "succeeded"), ("No.", "failed"), ("I doubt it.", "failed")])
@pytest.mark.parametrize("when", ["a", "{{ a | trim }}"])
def test_a_models_text_in_a_condition_is_taken_as_a_persons(run, text, status, when):
    with ScriptedChat([text]) as chat:
        result = run(
            [chat_state(), {"name": "act", "depends_on": "a", "when": when}], {"model": chat.agent(), "act": int}
        )
    assert statuses(result)["act"] == status


def test_each_repair_shows_the_latest_draft(run):
    check = {"name": "check", "depends_on": "a", "on_failure": "a", "max_retry": 2}
    with ScriptedChat(["DRAFT-1", "DRAFT-2", "good"]) as chat:
        run([chat_state(), check], {"model": chat.agent(), "check": lambda a: a == "good" or fail()})
    shown = [[draft for draft in ("DRAFT-1", "DRAFT-2") if draft in json.dumps(each)] for each in chat.requests]
    assert shown == [[], ["DRAFT-1"], ["DRAFT-2"]]


@pytest.mark.parametrize(
    ("prompt", "is_cut"), [("some words " * 9000, True), ("words" + " " * 99_000, False)], ids=["words", "spaces"]
)
def test_a_prompt_that_the_server_cut_earns_a_warning(caplog, prompt, is_cut):
    with ScriptedChat([Reply("ok", usage=(4096, 1))]) as chat:
        ask(chat, prompt)
    assert ("cut the prompt" in caplog.text) == is_cut


def test_a_reply_without_a_reason_for_its_end_earns_a_warning(caplog):
    with ScriptedChat([Reply(body={"choices": [{"message": {"content": "ok"}}]})]) as chat:
        assert ask(chat) == "ok"
    assert "does not say why a reply ends" in caplog.text


@every_api
def test_old_results_give_way_first_and_can_be_fetched_again(api):
    def page(letter: str):
        return letter * 3000

    steps = in_turn(
        *(Reply(tool_calls=[ToolCall("page", {"letter": letter})], thinking="Hm.") for letter in "xyz"),
        ToolCall("tool_result_page", {"result": 0, "offset": 0}),
        lambda request: [reply[:1] for reply in tool_replies(request)],
    )

    def model(request):
        if sum(map(len, tool_replies(request))) > 7000:
            return Reply("prompt is too long", status=400)
        step = steps(request)
        return step(request) if callable(step) else step

    with ScriptedChat(model) as chat:
        assert json.loads(ask(chat, tools=[page], settings={"api": api})) == ["[", "[", "z", "x"]


def test_a_first_message_that_is_too_long_fails_with_its_size():
    refusal = Reply("too many", status=400, fields={"code": "context_length_exceeded"})
    with ScriptedChat([refusal]) as chat, pytest.raises(RunFailed, match=r"has 50,0\d\d characters"):
        ask(chat, "x" * 50_000)


PRICE = {"input": 2, "output": 10, "cached_input": 0.5}
COSTLY = Reply("ok", usage=(1_000_000, 100_000), cached_tokens=400_000, reasoning_tokens=7)


def test_cost_is_given_for_each_state_and_is_never_guessed(run):
    states = [chat_state(for_each=[1, 2]), chat_state("local", agent_id="local"), "free"]
    with ScriptedChat(lambda _: COSTLY) as chat:
        result = run(states, {"model": chat.agent(price=PRICE), "local": chat.agent(model="gpt-4o"), "free": int})
    assert [state.usage.cost for state in result.states.values()] == [4.8, None, None]
    assert (result.usage.cost, result.usage.cached_tokens, result.states["free"].usage) == (None, 1_200_000, Usage())
    assert cli_json("status")["states"][0]["usage"]["cost"] == 4.8
    assert "at least $4.80" in cli("status").stdout


def test_a_providers_list_price_is_found_by_its_address(run, monkeypatch):
    with ScriptedChat([Reply("ok", usage=(1_000_000, 0))]) as proxy:
        monkeypatch.setenv("HTTP_PROXY", proxy.base_url.removesuffix("/v1"))
        monkeypatch.setattr(genai_prices, "calc_price", calc_price_as_if_at("https://api.openai.com/v1"))
        agent = proxy.agent(model="gpt-4o-mini", base_url="http://provider.invalid/v1")
        assert run([chat_state()], {"model": agent}).usage.cost == 0.15


def calc_price_as_if_at(address):
    real = genai_prices.calc_price
    return lambda usage, model, provider_api_url: real(usage, model, provider_api_url=address)


def test_max_cost_suspends_the_run_and_needs_a_price(run, resume):
    states = [chat_state(for_each=[1, 2, 3])]
    with ScriptedChat([COSTLY] * 3) as chat:
        with pytest.raises(ManifestError, match="max_cost needs the price"):
            Scheduler(workflow(states, max_cost=4), {"model": chat.agent()}).validate()
        agents = {"model": chat.agent(price=PRICE)}
        result = run(states, agents, max_cost=4, max_concurrency=1)
        assert (result.status, result.usage.cost, "max_cost" in result.reason) == ("suspended", 4.8, True)
        assert resume(states, agents, max_cost=5).usage.cost == 7.2
