"""A workflow's `output`, worked out from its parameters and results when a run ends."""

from typing import Any

from tricobbler._base.conversion import shown_data
from tricobbler._base.failures import AttemptFailed
from tricobbler._base.plain import EMPTY
from tricobbler._manifest import names
from tricobbler._manifest.policies import Dependency
from tricobbler._manifest.template_errors import TemplateError
from tricobbler._runtime.inputs import Inputs
from tricobbler._runtime.namespace import Namespace
from tricobbler._runtime.services import Scope, Services
from tricobbler._store import layout, lines
from tricobbler._store.owner import Owner


def work_out(written: Any, scope: Scope, services: Services) -> Any:
    """A state without a result is None, and so is a text that fails for that reason. It blocks, and may raise."""
    history = services.owner.history
    sources = {
        name: history.states[name].result for name in names.names_in_value(written) if name in scope.graph.states
    }
    namespace = Namespace(
        inputs=[Inputs(services.owner, {name: Dependency(name) for name in sources}, sources, EMPTY)],
        settings=scope.parameters,
        feedback=(),
        files=scope.files,
        run_id=services.owner.path.name,
        note=lambda *facts: None,
        warn=services.log.warn,
    )

    def value_of(part: Any) -> Any:
        if isinstance(part, dict):
            return {key: value_of(inner) for key, inner in part.items()}
        if isinstance(part, list):
            return [value_of(inner) for inner in part]
        try:
            return namespace.value(part)
        except (TemplateError, AttemptFailed) as error:
            lacks_a_result = any(name in sources and sources[name] is None for name in names.names_in_value(part))
            if lacks_a_result and "None" in str(error):
                return None
            raise

    return value_of(written)


def save(value: Any, owner: Owner) -> None:
    """Keep a copy for readers that never unpickle. Raises StoreError."""
    copy = {"epoch": owner.history.epoch, "output": owner.secrets.mask_data(shown_data(value))}
    layout.replace_file(owner.path / layout.OUTPUT, lines.json_line(copy))
