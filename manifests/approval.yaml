# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# Waiting for a person. On a terminal the run asks at once; elsewhere it ends `waiting`:
#
#   tricobbler signal approve yes
#   tricobbler resume
master:
  name: approval
  parameters: {version: "1.4.0"}

agents:
  notes: {type: command, command: [echo, "Version {{ version }} is ready."]}
  publish: {type: command, command: [echo, "Published: {{ notes }}"]}

states:
  - name: notes
  - name: approve
    depends_on: [notes]
    timeout: 48h # It counts across resumes.
    wait:
      prompt: 'Publish "{{ notes }}"?'
      schema: {type: boolean}
  - name: publish
    depends_on: [notes, approve]
    when: approve
    idempotent: false # If it is interrupted, a resume will not repeat it unasked.
