"""Many one-line prompts against a loopback server that has a limit. Every client runs with its default settings.

The server does the measuring, from the first request to the last reply, so no client's start-up counts.
"""

import argparse
import asyncio
import json
import math
import os
import re
import sys
import tempfile
import time
from contextlib import closing, suppress

RATE, BURST, AT_ONCE = 20, 20, 8
TOKENS_EACH = 50
LATENCY = 0.3
CONCURRENCY = 100
LIMITS = ("requests", "requests-headers", "tokens", "tokens-headers", "at-once")
CLIENTS = ("tricobbler", "openai", "inspect")


def prompts(size: int) -> list[str]:
    return [f"Say {index}." for index in range(size)]


def weight(prompt: str, limit: str) -> float:
    """What a prompt takes from the bucket. Under a token limit that varies between 0.4 and 1.6."""
    return 0.4 + int(prompt[4:-1]) * 7 % 13 / 10 if limit.startswith("tokens") else 1


class Server:
    """Refuses with status 429 and `Retry-After` in whole seconds, as most do."""

    def __init__(self, limit: str) -> None:
        self.limit = limit
        self.level, self.filled_at = float(BURST), time.monotonic()
        self.running = self.requests = self.refused = self.bytes = 0
        self.answered: set[str] = set()
        self.first = self.last = 0.0

    def takes(self, prompt: str) -> bool:
        now = time.monotonic()
        self.first = self.first or now
        if self.limit == "at-once":
            return self.running < AT_ONCE
        self.level, self.filled_at = min(BURST, self.level + (now - self.filled_at) * RATE), now
        if self.level < weight(prompt, self.limit):
            return False
        self.level -= weight(prompt, self.limit)
        return True

    def rate_headers(self) -> dict[str, object]:
        unit, _, has_headers = self.limit.partition("-")
        if has_headers != "headers":
            return {}
        scale = TOKENS_EACH if unit == "tokens" else 1
        return {
            f"x-ratelimit-limit-{unit}": BURST * scale,
            f"x-ratelimit-remaining-{unit}": math.floor(self.level * scale),
            f"x-ratelimit-reset-{unit}": f"{round((BURST - self.level) / RATE * 1000)}ms",
        }

    async def reply(self, body: bytes) -> tuple[int, dict[str, object], object]:
        content = json.loads(body)["messages"][-1]["content"]
        prompt = content if isinstance(content, str) else content[0]["text"]
        self.requests += 1
        self.bytes += len(body)
        if not self.takes(prompt):
            self.refused += 1
            error = {"message": "Rate limit reached.", "type": "rate_limit_error", "code": "rate_limit_exceeded"}
            return 429, self.rate_headers() | {"Retry-After": 1}, {"error": error}
        headers = self.rate_headers()
        self.running += 1
        await asyncio.sleep(LATENCY)
        self.running -= 1
        self.answered.add(prompt)
        self.last = time.monotonic()
        tokens = round(weight(prompt, self.limit) * TOKENS_EACH)
        choice = {"index": 0, "message": {"role": "assistant", "content": prompt}, "finish_reason": "stop"}
        usage = {"prompt_tokens": 5, "completion_tokens": tokens - 5, "total_tokens": tokens}
        head = {"id": "echo", "object": "chat.completion", "created": 0, "model": "echo"}
        return 200, headers, head | {"choices": [choice], "usage": usage}

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                head = await reader.readuntil(b"\r\n\r\n")
                size = int(re.search(rb"(?i)content-length: *(\d+)", head)[1])
                status, headers, answer = await self.reply(await reader.readexactly(size))
                data = json.dumps(answer).encode()
                headers |= {"Content-Type": "application/json", "Content-Length": len(data)}
                lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
                writer.write(f"HTTP/1.1 {status} -\r\n{lines}\r\n".encode() + data)

    def shortest(self, size: int) -> float:
        if self.limit == "at-once":
            return math.ceil(size / AT_ONCE) * LATENCY
        return (sum(weight(prompt, self.limit) for prompt in prompts(size)) - BURST) / RATE + LATENCY


def with_tricobbler(url: str, size: int) -> None:
    from tricobbler import ChatAgent, Manifest, Scheduler

    state = {"name": "ask", "for_each": prompts(size), "parameters": {"user_prompt": "{{ item }}"}}
    manifest = Manifest.from_dict({"master": {"name": "benchmark"}, "states": [state]})
    result = Scheduler(manifest, {"ask": ChatAgent(model="echo", base_url=url)}).start()
    assert result.results["ask"] == prompts(size)


def with_openai(url: str, size: int) -> None:
    import openai

    async def ask_all() -> None:
        places = asyncio.Semaphore(CONCURRENCY)

        async def ask(prompt: str) -> None:
            async with places:
                with suppress(openai.RateLimitError):
                    await client.chat.completions.create(model="echo", messages=[{"role": "user", "content": prompt}])

        async with openai.AsyncOpenAI(base_url=url, api_key="none") as client:
            await asyncio.gather(*map(ask, prompts(size)))

    asyncio.run(ask_all())


def with_inspect(url: str, size: int) -> None:
    import inspect_ai
    from inspect_ai.dataset import Sample

    os.environ["LOCAL_API_KEY"] = "none"
    task = inspect_ai.Task(dataset=[Sample(input=prompt) for prompt in prompts(size)])
    inspect_ai.eval(task, model="openai-api/local/echo", model_base_url=url, display="none", fail_on_error=False)


async def measure(limit: str, client: str, size: int, python: str) -> tuple[Server, float]:
    server = Server(limit)
    async with await asyncio.start_server(server.serve, "127.0.0.1", 0, backlog=1024) as listening:
        url = f"http://127.0.0.1:{listening.sockets[0].getsockname()[1]}/v1"
        with tempfile.TemporaryDirectory() as folder:
            words = [os.path.abspath(__file__), "--size", str(size), "--clients", client, "--url", url]
            child = await asyncio.create_subprocess_exec(python, *words, cwd=folder)
            if await child.wait():
                raise SystemExit(f"{client} failed under the limit {limit}")
    return server, server.last - server.first


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=400)
    parser.add_argument("--limits", nargs="+", choices=LIMITS, default=LIMITS)
    parser.add_argument("--clients", nargs="+", choices=CLIENTS, default=CLIENTS)
    parser.add_argument("--inspect-python", default=sys.executable, help="an interpreter that has inspect-ai")
    parser.add_argument("--url", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.url:
        clients = {"tricobbler": with_tricobbler, "openai": with_openai, "inspect": with_inspect}
        clients[args.clients[0]](args.url, args.size)
        return
    print(f"{'limit':18}{'client':12}{'lost':>6}{'time/least':>12}{'refused':>9}{'bytes each':>12}")
    for limit in args.limits:
        for client in args.clients:
            python = args.inspect_python if client == "inspect" else sys.executable
            server, seconds = asyncio.run(measure(limit, client, args.size, python))
            lost, slowness = args.size - len(server.answered), seconds / server.shortest(args.size)
            figures = f"{server.refused / server.requests:9.0%}{server.bytes / server.requests:12.1f}"
            print(f"{limit:18}{client:12}{lost:6}{slowness:12.2f}{figures}", flush=True)


if __name__ == "__main__":
    main()
