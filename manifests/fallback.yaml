# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# A fallback: `defaults` runs only if `load` fails, and the run still succeeds.
#
#   tricobbler run manifests/fallback.yaml -p file=settings.json
master:
  name: fallback
  parameters: {file: no-such-settings.json}

agents:
  load: {type: function, function: "fallback.py:load"}
  defaults: {type: function, function: "fallback.py:defaults"}
  choose: {type: function, function: "fallback.py:choose"}

states:
  - name: load
    max_retry: 1
    retry_delay: 100ms
    on_failure: defaults # It comes later, so it is a handler.
  - name: defaults
    priority: 50
  - name: choose
    priority: 10
    depends_on:
      loaded: {state: load, optional: true}
      fallback: {state: defaults, optional: true}
