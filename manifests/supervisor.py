"""The agents of supervisor.yaml."""

import math

from tricobbler import Work


async def count_primes(below, runtime):
    total, ranges = 0, [(0, below // 2), (below // 2, below)]
    while ranges:
        outcomes = await runtime.spawn([Work("sieve", start=start, stop=stop) for start, stop in ranges])
        asked, ranges = ranges, []
        for (start, stop), outcome in zip(asked, outcomes):
            if outcome.status == "succeeded":
                total += outcome.result
            elif outcome.error_class == "prompt_issue":  # The work was at fault, so change it.
                ranges += [(start, (start + stop) // 2), ((start + stop) // 2, stop)]
            else:
                raise RuntimeError(f"cannot count from {start} to {stop}: {outcome.error}")
    return f"There are {total:,} primes below {below:,}."


def sieve(start, stop):
    if stop - start > 60_000:
        raise ValueError("the range is too wide")
    numbers = set(range(max(start, 2), stop))
    for factor in range(2, math.isqrt(stop) + 1):
        numbers.difference_update(range(max(factor, start // factor) * factor, stop, factor))
    return len(numbers)
