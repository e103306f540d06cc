"""A no-op agent in a file that imports a heavy module."""

import pandas


def step(item: int = 0) -> int:
    return int(pandas.Series([item]).sum()) + 1
