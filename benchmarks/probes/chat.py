"""Many chat requests at once. Making the HTTP client is on the clock for both, and both send the same requests."""

import asyncio
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from subprocess import PIPE, Popen

import openai

from contenders.ours import manifest_of, timed_run
from harness.clock import Clock, expect
from tricobbler import ChatAgent


@contextmanager
def _server() -> Iterator[str]:
    with Popen([sys.executable, "-P", Path(__file__).with_name("chat_server.py")], stdin=PIPE, stdout=PIPE) as server:
        yield f"http://127.0.0.1:{int(server.stdout.readline())}/v1"


def _prompts(size: int) -> list[str]:
    return [f"Say {index}." for index in range(size)]


async def bare_sdk(size: int, folder: Path, clock: Clock) -> None:
    with _server() as url, clock:
        async with openai.AsyncOpenAI(base_url=url, api_key="none") as client:
            create = client.chat.completions.create
            replies = await asyncio.gather(
                *(create(model="echo", messages=[{"role": "user", "content": prompt}]) for prompt in _prompts(size))
            )
    expect([reply.choices[0].message.content for reply in replies], _prompts(size))


def states(size: int, folder: Path, clock: Clock) -> None:
    asks = [
        {"name": f"s{index}", "agent_id": "chat", "parameters": {"user_prompt": prompt}}
        for index, prompt in enumerate(_prompts(size))
    ]
    with _server() as url:
        agents = {"chat": ChatAgent(model="echo", base_url=url)}
        result = timed_run(manifest_of(asks, max_concurrency=size), agents, folder, clock)
    expect(list(result.results.values()), _prompts(size))
