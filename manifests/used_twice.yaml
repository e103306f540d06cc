# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# The workflow in review_loop.yaml writes a headline, and then a paragraph to go under it.
#
#   MODEL=qwen3 OPENAI_BASE_URL=http://127.0.0.1:11434/v1 tricobbler run manifests/used_twice.yaml
master:
  name: used_twice
  inputs:
    product: {type: string, default: a folding bicycle}

agents:
  writer: {type: workflow, manifest: review_loop.yaml}

states:
  - name: headline
    agent_id: writer
    inputs: {task: "a headline for {{ product }}"}

  - name: paragraph
    agent_id: writer
    depends_on: [headline]
    inputs: {task: "a paragraph under the headline {{ headline }}"}

output: {headline: "{{ headline }}", paragraph: "{{ paragraph }}"}
