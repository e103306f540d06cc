"""Busy servers, outages, bad keys and fallbacks: no item is lost, and no server is hammered."""

import heapq
import itertools
import math
import random
import threading
import time

import pytest

from tricobbler import Agent, ChatAgent, CommandAgent, ManifestError, Scheduler
from tricobbler._agents.chat.pace import Allowance, Pace
from tricobbler.testing import Reply, ScriptedChat, ToolCall

from .chatting import NOW, add, ask, chat_state, in_turn
from .support import PATIENCE, log_of, reran, wait_until, workflow

REQUESTS, AT_ONCE, RATE, BURST, CAP = 400, 100, 20, 20, 8


def simulate(limit, latency, retry_after, has_headers, seed):
    """Drive a pace against a server, on a clock of its own. Gives the time over the least, and the share refused."""
    chance, pace, serial = random.Random(seed), Pace(), itertools.count()
    costs = [chance.uniform(0.3, 1.7) if limit == "tokens" else 1 for _ in range(REQUESTS)]
    shortest = REQUESTS * (latency + 0.02) / CAP if limit == "at once" else (sum(costs) - BURST) / RATE + latency
    now = filled_at = ready_at = 1.0
    events, level, running, refused = [], BURST, 0, 0
    while costs or events:
        opens = max(pace.opens_at(), ready_at, now) if costs and pace.in_flight < AT_ONCE else math.inf
        if not events or opens < events[0][0]:
            now, ready_at = opens, opens + 0.003
            heapq.heappush(events, (now + 0.02, next(serial), pace.enter(now), costs.pop(0), None))
            continue
        now, _, ticket, cost, allowance = heapq.heappop(events)
        if ticket is None:
            running -= 1
            pace.left(now, allowance)
            continue
        level, filled_at = min(BURST, level + (now - filled_at) * RATE), now
        is_taken = running < CAP if limit == "at once" else level >= cost
        level -= cost if is_taken else 0
        allowance = Allowance(BURST, math.floor(level), (BURST - level) / RATE) if has_headers else None
        if is_taken:
            running += 1
            heapq.heappush(events, (now + latency * chance.uniform(0.8, 1.2), next(serial), None, 0, allowance))
        else:
            refused += 1
            costs.append(cost)
            pace.refused(ticket, now, retry_after, allowance)
    return (now - 1) / shortest, refused / (refused + REQUESTS)


@pytest.mark.parametrize("latency", [0.3, 2])
@pytest.mark.parametrize("retry_after", [None, 1])
@pytest.mark.parametrize(
    ("limit", "has_headers"),
    [("requests", False), ("requests", True), ("tokens", False), ("tokens", True), ("at once", False)],
)
def test_the_pace_is_found(limit, has_headers, retry_after, latency):
    for seed in range(5):
        slowness, refused = simulate(limit, latency, retry_after, has_headers, seed)
        assert (slowness <= 1.15, refused < 0.25) == (True, True), (seed, slowness, refused)


def test_a_server_without_a_limit_is_never_held():
    pace = Pace()
    for moment in range(1000):
        assert pace.opens_at() <= moment
        pace.enter(moment)
        if moment % 3 == 0:
            pace.left(moment, Allowance(10_000, 9000, 6))


def items(count, **keys):
    return [chat_state(for_each=list(range(count)), parameters={"user_prompt": "{{ item }}"}, **keys)]


def echo(request):
    return request["messages"][-1]["content"]


def texts(count):
    return [str(number) for number in range(count)]


@pytest.mark.anyio
async def test_a_busy_server_costs_no_retry_and_loses_no_item():
    places = threading.Semaphore(3)

    def model(request):
        if not places.acquire(blocking=False):
            return Reply("busy", status=429)
        time.sleep(0.03)
        places.release()
        return echo(request)

    with ScriptedChat(model) as chat:
        result = await Scheduler(workflow(items(40)), {"model": chat.agent(request_retries=0)}).start_async()
    assert (result.results["a"], result.states["a"].attempts) == (texts(40), 40)


def test_a_wait_that_the_server_asks_for_holds_every_request_and_is_off_their_clocks(run):
    times = []

    def model(request):
        times.append(time.monotonic())
        return Reply(status=429, headers={"Retry-After": "2.5"}) if len(times) == 2 else echo(request)

    with ScriptedChat(model) as chat:
        agents = {
            "one": chat.agent(),
            "other": chat.agent(),
            "pause": lambda: wait_until(lambda: len(times) > 1) and time.sleep(0.5),
        }
        states = [
            chat_state("first", agent_id="one", priority=200),
            chat_state("refused", agent_id="one", timeout=2),
            "pause",
            chat_state("held", agent_id="other", depends_on="pause"),
        ]
        assert run(states, agents).status == "succeeded"
    assert min(times[2:]) - times[1] >= 2.5


def test_an_outage_is_probed_and_waited_out(run):
    served = itertools.count()

    def model(request):
        return Reply(status=503, headers={"Retry-After": "0.02"}) if 5 <= next(served) < 18 else echo(request)

    with ScriptedChat(model) as chat:
        result = run(items(30), {"model": chat.agent()}, max_concurrency=6)
    assert (result.results["a"], result.states["a"].attempts) == (texts(30), 30)


def test_once_patience_is_spent_the_list_stops_and_a_resume_goes_on(run, resume):
    is_up = [True] * 5
    with ScriptedChat(lambda request: echo(request) if is_up and is_up.pop() else Reply(status=503)) as chat:
        states, agents = items(50, allow_failures=True), {"model": chat.agent(patience=1)}
        state = run(states, agents, max_concurrency=4).states["a"]
        assert (state.status, state.attempts <= 13, "left for a resume" in state.reason) == ("failed", True, True)
        is_up += [True] * 45
        assert (resume(states, agents).results["a"], is_up) == (texts(50), [])


def test_the_timeout_of_an_attempt_that_has_begun_runs_through_an_outage(run):
    with ScriptedChat(in_turn("ok", Reply(status=503, headers={"Retry-After": "0.05"}))) as chat:
        result = run([chat_state("first", priority=200), chat_state(timeout=1)], {"model": chat.agent()})
    assert (result.states["a"].error.kind, "waiting for it" in log_of(result, "a")) == ("timeout", True)


@pytest.mark.anyio
async def test_a_run_that_waits_at_the_gate_can_be_stopped_and_resumed():
    is_down = [True]

    def model(request):
        return Reply(status=503, headers=NOW) if is_down and echo(request) != "first" else echo(request)

    with ScriptedChat(model) as chat:
        scheduler = Scheduler(workflow([chat_state("first", priority=200), *items(20)]), {"model": chat.agent()})
        failures = itertools.count()
        scheduler.on("model.finished", lambda _: next(failures) == 6 and scheduler.stop())
        assert (await scheduler.start_async()).status == "stopped"
        is_down.clear()
        assert (await scheduler.resume_async()).results["a"] == texts(20)


def test_one_agents_giving_up_does_not_end_anothers_patience(run):
    has_given_up = threading.Event()

    def model(request):
        if echo(request) == "hasty":
            wait_until(lambda: len(chat.requests) > 8)
        return echo(request) if echo(request) == "first" or has_given_up.is_set() else Reply(status=503, headers=NOW)

    with ScriptedChat(model) as chat:
        states = [chat_state("first", priority=200), chat_state("hasty", agent_id="hasty"), *items(6)]
        scheduler = Scheduler(workflow(states), {"model": chat.agent(), "hasty": chat.agent(request_retries=0)})
        scheduler.on("state.settled", lambda event: event.state == "hasty" and has_given_up.set())
        result = scheduler.start()
    assert (result.states["hasty"].status, result.results["a"]) == ("failed", texts(6))


def test_a_wait_of_an_hour_holds_nobody(run):
    with (
        ScriptedChat(lambda _: Reply(status=429, headers={"Retry-After": "3600"})) as main,
        ScriptedChat(echo) as spare,
    ):
        result = run(items(5), {"model": main.agent(fallback=spare.agent())}, max_concurrency=1)
    assert result.results["a"] == texts(5)


def test_a_slow_request_holds_up_no_probe(run):
    failures, recovered = iter(range(6)), threading.Event()

    def model(request):
        if echo(request) == "1":
            return str(int(recovered.wait(PATIENCE)))
        if echo(request) != "0" and next(failures, None) is not None:
            return Reply(status=503, headers=NOW)
        if echo(request) == "7":
            recovered.set()
        return echo(request)

    with ScriptedChat(model) as chat:
        states = [chat_state("first", priority=200, parameters={"user_prompt": "0"}), *items(8)]
        assert run(states, {"model": chat.agent()}, max_concurrency=5).results["a"] == texts(8)


@pytest.mark.parametrize("at_once", [1, 10])
def test_several_prompts_that_the_server_chokes_on_are_no_outage(run, at_once):
    choked = Reply(status=500, headers={"Retry-After": "0.2"})
    with ScriptedChat(lambda request: choked if echo(request) in "234" else time.sleep(0.1) or "ok") as chat:
        states = [chat_state("first", priority=200), *items(8, allow_failures=True)]
        result = run(states, {"model": chat.agent()}, max_concurrency=at_once)
    assert result.results["a"] == ["ok", "ok", None, None, None, "ok", "ok", "ok"]


@pytest.mark.parametrize("refusal", [Reply(status=429, headers=NOW), Reply("about my API key", status=400)])
def test_one_refusal_stops_no_list(run, refusal):
    with ScriptedChat(in_turn(refusal, "ok")) as chat:
        result = run(items(3, allow_failures=True), {"model": chat.agent(request_retries=0)}, max_concurrency=1)
    assert result.results["a"] == [None, "ok", "ok"]


@pytest.mark.parametrize(
    "refusal",
    [Reply(status=401), Reply("insufficient_quota", status=429), Reply(status=402), Reply(status=503, headers=NOW)],
)
def test_what_every_item_would_meet_stops_the_list(run, refusal):
    with ScriptedChat(lambda _: refusal) as chat:
        states = items(200, allow_failures=True, max_retry=1, retry_delay=0.01)
        state = run(states, {"model": chat.agent()}, max_concurrency=4).states["a"]
    assert (state.status, state.attempts <= 8) == ("failed", True)


@pytest.mark.parametrize(
    "passing",
    [
        Reply(status=402, headers=NOW),
        Reply(body={"error": {"code": 429, "message": "Please try again in 20ms."}}),
        Reply(body={"choices": [{"error": {"code": 502}, "message": {"content": "half"}}]}),
        Reply("Failed to call a function.", status=400, fields={"code": "tool_use_failed"}, headers=NOW),
        Reply("half", finish_reason="error"),
        Reply("Let me look.", finish_reason="tool_calls"),
        Reply(body={"error": {"code": 502}, "choices": [{"message": {"content": "half"}}]}),
    ],
)
def test_a_passing_error_is_known_however_it_comes(passing):
    with ScriptedChat([passing, "whole"]) as chat:
        assert ask(chat) == "whole"


@pytest.mark.parametrize(
    "refusal", [Reply(status=401), Reply(status=503, headers=NOW), Reply("context window", status=400)]
)
def test_a_fallback_takes_the_attempt_where_it_stands(run, refusal):
    calls = []
    with ScriptedChat(in_turn(ToolCall("add", {"a": 1}), refusal)) as main, ScriptedChat([echo]) as spare:
        agents = {"model": main.agent(fallback="spare"), "spare": spare.agent(api="messages", model="spare")}
        tools = {"add": lambda a: calls.append(a) or add(a)}
        result = run([chat_state(resources={"tools": "add"})], agents, tools=tools)
    assert (result.results["a"], calls, result.states["a"].attempts) == ("2", [1], 1)


def test_only_what_a_fallback_answered_rests_on_it(run, resume):
    states = [chat_state("fine"), chat_state("denied")]
    with (
        ScriptedChat(lambda request: "ok" if echo(request) == "fine" else Reply(status=401)) as main,
        ScriptedChat(["one", "two"]) as spare,
    ):
        run(states, {"model": main.agent()})
        assert reran(resume(states, {"model": main.agent(fallback=spare.agent())})) == ["denied"]
        result = resume(states, {"model": main.agent(fallback=spare.agent(model="better"))})
    assert (dict(result.results), result.states["fine"].attempts) == ({"fine": "ok", "denied": "two"}, 1)


def test_a_fallback_must_be_a_chat_agent():
    agents = {"model": ChatAgent(model="m", base_url="http://127.0.0.1:1/v1", fallback="plain"), "plain": int}
    with pytest.raises(ManifestError, match="fallback 'plain' of agent 'model' is no chat agent"):
        Scheduler(workflow([chat_state()]), agents).validate()


def test_tokens_per_minute_counts_what_replies_really_used(run):
    times = []
    with ScriptedChat(lambda _: times.append(time.monotonic()) or Reply("ok", usage=(200, 100))) as chat:
        run(items(4), {"model": chat.agent(tokens_per_minute=60_000)}, max_concurrency=1).raise_for_status()
    assert times[-1] - times[1] >= 0.5


@pytest.mark.parametrize("make", [lambda **keys: Agent(int, **keys), lambda **keys: CommandAgent(["true"], **keys)])
def test_any_agent_may_have_a_rate_and_waiting_is_not_timed(run, make):
    began = time.monotonic()
    result = run([{"name": "a", "for_each": [1, 2, 3, 4], "timeout": 2}], {"a": make(requests_per_minute=80)})
    assert (result.status, time.monotonic() - began >= 2.25) == ("succeeded", True)
