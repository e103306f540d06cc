# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# A repair loop: when `check` fails, `draft` runs again and is told why.
master:
  name: repair_loop
  parameters:
    topic: a really quite simple way to run very long workflows that just never lose work
    longest: 60

agents:
  draft: {type: function, function: "repair_loop.py:draft"}
  check: {type: function, function: "repair_loop.py:check"}

states:
  - name: draft
  - name: check
    depends_on: {headline: draft}
    on_failure: draft # It precedes this state, so this is a repair.
    max_retry: 3 # Each round spends one.
