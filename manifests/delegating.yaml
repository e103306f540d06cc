# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# A model decides which texts a campaign needs. Each worker is the whole workflow in review_loop.yaml.
#
#   MODEL=qwen3 OPENAI_BASE_URL=http://127.0.0.1:11434/v1 tricobbler run manifests/delegating.yaml
master:
  name: delegating

agents:
  model: {type: chat, model: "${MODEL}"}
  writer: {type: workflow, manifest: review_loop.yaml}

states:
  - name: campaign
    agent_id: model
    workers: {agents: [writer], max_workers: 4}
    parameters: {user_prompt: "Have two texts written for the opening of a bakery, and put them together."}

output: "{{ campaign }}"
