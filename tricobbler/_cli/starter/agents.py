"""The agents of workflow.yaml. Arguments bind by name: `runtime`, dependencies, then parameters."""

from tricobbler import AgentRuntime


def split_words(text: str, runtime: AgentRuntime) -> list[str]:
    runtime.log(f"splitting {len(text)} characters")
    return text.split()


def count_words(words: list[str]) -> int:
    return len(words)


async def find_longest(words: list[str]) -> str:
    return max(words, key=len)


def write_report(total: int, longest: str) -> str:
    return f"{total} words; the longest is {longest!r}."
