# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# Audits a folder of Python source. It needs no key, network or server.
#
#   tricobbler run manifests/code_audit.yaml
#   tricobbler run manifests/code_audit.yaml -p path=some/package
master:
  name: code_audit
  version: 1.0.0
  description: Several analyses of a folder of Python source at once, then one report.
  stages: [inventory, analysis, reporting]
  parameters:
    path: # Left empty, it is this project's own package.
    top: 5 # Findings to list under each heading.

agents:
  inventory: {type: function, function: "code_audit.py:inventory"}
  complexity: {type: function, function: "code_audit.py:complexity"}
  hazards: {type: function, function: "code_audit.py:hazards"}
  imports: {type: function, function: "code_audit.py:imports"}
  unused: {type: function, function: "code_audit.py:unused"}
  docstrings: {type: function, function: "code_audit.py:docstrings"}
  report: {type: function, function: "code_audit.py:report"}

# Each analysis gets a process of its own, so that they use several cores and can be killed.
x-analysis: &analysis
  stage: analysis
  depends_on: {source: inventory}
  isolation: process
  timeout: 10m

states:
  # Nothing else makes sense without the files, so a failure here suspends the run.
  - {name: inventory, stage: inventory, critical: true}

  - {name: complexity, <<: *analysis}
  - {name: hazards, <<: *analysis}
  - {name: imports, <<: *analysis}
  - {name: unused, <<: *analysis}
  - {name: docstrings, <<: *analysis}

  # The analyses are optional: if one fails, the report says so and has the rest.
  - name: report
    stage: reporting
    depends_on:
      source: inventory
      complexity: {state: complexity, optional: true}
      hazards: {state: hazards, optional: true}
      imports: {state: imports, optional: true}
      unused: {state: unused, optional: true}
      docstrings: {state: docstrings, optional: true}
