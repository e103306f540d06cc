# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# A fan-out and a condition: measure each file, and speak up only if one is long.
#
#   tricobbler run manifests/fan_out.yaml -p longest=1000
master:
  name: fan_out
  parameters: {longest: 40}

agents:
  files: {type: function, function: "fan_out.py:files"}
  measure: {type: function, function: "fan_out.py:measure", max_concurrency: 4}
  warn: {type: function, function: "fan_out.py:warn"}

states:
  - name: files
  - name: measure
    depends_on: [files]
    for_each: files # One attempt for each element, bound to `item`.
    allow_failures: true # A failed item leaves None in the list.
    timeout: 10s
  - name: warn
    depends_on: {sizes: measure}
    when: sizes | select | selectattr('lines', '>', longest) | list
