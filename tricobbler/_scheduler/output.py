"""An `output`, worked out from the states' results when a run or an instance ends."""

from typing import Any

import attrs

from tricobbler._base.conversion import shown_data
from tricobbler._base.failures import AttemptFailed
from tricobbler._base.plain import EMPTY
from tricobbler._base.records import InstanceRecord
from tricobbler._manifest import names
from tricobbler._manifest.template_errors import TemplateError
from tricobbler._runtime.inputs import Inputs
from tricobbler._runtime.namespace import Namespace
from tricobbler._runtime.services import Scope, Services
from tricobbler._store import layout, lines
from tricobbler._store.owner import Owner


def namespace_of_run(scope: Scope, services: Services) -> Namespace:
    """What the names in the top level's `output` mean, but for those of its states."""
    return Namespace(
        inputs=[],
        settings=scope.parameters,
        feedback=(),
        files=scope.files,
        run_id=services.owner.path.name,
        note=lambda *facts: None,
        warn=services.log.warn,
    )


def work_out(written: Any, instance: InstanceRecord, owner: Owner, outside: Namespace) -> Any:
    """A state without a result is None, and so is a text that fails for that reason. It blocks, and may raise."""
    sources = {name: instance.states[name].result for name in names.names_in_value(written) if name in instance.outline}
    namespace = attrs.evolve(outside, inputs=[Inputs(owner, EMPTY, sources, EMPTY), *outside.inputs])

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
