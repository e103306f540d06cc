"""Files of variables: reading one, lending its variables to a run, and finding one that a user may have meant."""

import io
import os
import re
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from tricobbler._base import limits
from tricobbler._base.errors import UsageError
from tricobbler._base.text import printable
from tricobbler._manifest import yaml_reader

_NAME = re.compile(r"[A-Za-z_][\w.-]*")
# The environment belongs to the process, so the runs in it must agree on what they have put there.
_LENDING = threading.Lock()
_BORROWERS: Counter[str] = Counter()


def read(path: Path) -> dict[str, str]:
    """The variables in a dotenv file, taken as they are written. Raises UsageError, which never quotes a value."""
    from dotenv.parser import parse_stream

    label = printable(str(path))
    try:
        with open(path, "rb") as file:
            data = file.read(limits.ENV_FILE_BYTES + 1)
        if len(data) > limits.ENV_FILE_BYTES:
            raise UsageError(
                f"{label} is over {limits.ENV_FILE_BYTES // limits.MIB} MiB; name a file of NAME=value lines"
            )
        text = yaml_reader.decode(data)
    except OSError as error:
        raise UsageError(f"cannot read the variables in {label} ({error.strerror}); check its path") from None
    except yaml_reader.YamlError as error:
        raise UsageError(f"{label}:{error.position[0]}: {error}") from None
    variables = {}
    for binding in parse_stream(io.StringIO(text, newline=None)):
        written = binding.original.string
        line = binding.original.line + written[: len(written) - len(written.lstrip())].count("\n")
        if binding.error or (binding.key is not None and not _NAME.fullmatch(binding.key)):
            raise UsageError(f"{label}:{line}: this is no variable; write NAME=value, and close any quote")
        if re.search(r'=\s*"[A-Za-z]:\\[abfnrtv]', written):
            raise UsageError(
                f"{label}:{line}: a backslash in double quotes is an escape; put a path in 'single quotes'"
            )
        if binding.key is not None and binding.value is not None:
            variables[binding.key] = binding.value
    return variables


@contextmanager
def lent(variables: Mapping[str, str]) -> Iterator[None]:
    """Inside the block the environment also has these variables, unless it has its own of their names."""
    with _LENDING:
        taken = [name for name in variables if name not in os.environ or _BORROWERS[name]]
        for name in taken:
            if os.environ.get(name, variables[name]) != variables[name]:
                what = f"another run in this process has another {name} from its file of variables"
                raise UsageError(f"{what}; run them in separate processes")
        for name in taken:
            _BORROWERS[name] += 1
            os.environ[name] = variables[name]
    try:
        yield
    finally:
        with _LENDING:
            for name in taken:
                _BORROWERS[name] -= 1
                if not _BORROWERS[name]:
                    os.environ.pop(name, None)


def holder_of(name: str, folders: Iterable[Path]) -> Path | None:
    """A `.env` in or above one of these folders that sets the variable."""
    for folder in folders:
        for path in (*sorted(folder.glob(".env*")), folder.parent / ".env"):
            is_template = path.suffix in (".example", ".sample", ".template")
            with suppress(UsageError):
                if not is_template and path.is_file() and name in read(path):
                    return path
    return None
