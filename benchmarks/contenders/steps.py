"""tricobbler's no-op agents. They stand alone so that a manifest file or a child process can load them cheaply."""


async def step(item: int = 0) -> int:
    return item + 1


def threaded_step(item: int = 0) -> int:
    return item + 1
