# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# A pipeline of programs. Each reads its inputs as JSON on stdin and answers on stdout. No shell is involved.
master:
  name: command_pipeline
  parameters: {pattern: "type: [a-z]*", top: 3}

agents:
  search: # Commands run in the manifest's folder.
    type: command
    command: [grep, -rhoE, --include=*.yaml, -e, "{{ pattern }}", .]
  tally:
    type: command
    output: json
    command:
      - python3
      - -c
      - |
        import collections, json, sys
        lines = json.load(sys.stdin)["matches"].splitlines()
        print(len(lines), "matches", file=sys.stderr)
        json.dump(dict(collections.Counter(lines).most_common(int(sys.argv[1]))), sys.stdout)
      - "{{ top }}"
  print:
    type: command
    command: [printf, "%s", "{% for text, count in counts.items() %}{{ count }} x {{ text }}\n{% endfor %}"]

execution: {timeout: 30s}

states:
  - name: search
  - name: tally
    depends_on: {matches: search}
    parameters:
      return_type: {type: object, additionalProperties: {type: integer}}
  - name: print
    depends_on: {counts: tally}
