# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# Three chat reviewers read a git repository at once through mcp-server-git; a fourth call sums up as JSON.
#
#   pip install mcp-server-git
#   MODEL=qwen3 OPENAI_BASE_URL=http://127.0.0.1:11434/v1 tricobbler run manifests/code_review.yaml -p repo=$PWD
#
# For OpenAI, set OPENAI_API_KEY and leave OPENAI_BASE_URL unset. docs/servers.md has other servers' settings.
master:
  name: code_review
  stages: [review, summary]
  parameters:
    repo: .. # The server runs in this file's folder, so give any other repository's full path.
    revision: HEAD

execution:
  timeout: 10m
  max_tokens: 500000

mcp_servers:
  git:
    command: [mcp-server-git, --repository, "{{ repo }}"]

agents:
  model: {type: chat, model: "${MODEL}", max_turns: 12, max_concurrency: 3}

x-reviewer: &reviewer
  stage: review
  agent_id: model
  accessibility: none
  max_retry: 1
  resources:
    tools: [git.git_log, git.git_show] # Only these two: the server's other tools can write.
  parameters:
    user_prompt: |
      Review the commit {{ revision }} of the git repository whose repo_path is "{{ repo }}".
      Read it with git_show. List at most five findings, each with its file and a fix. If there are none, say so.

states:
  - name: correctness
    <<: *reviewer
    description: You review code for bugs, such as wrong conditions, missed cases and races.
  - name: security
    <<: *reviewer
    description: You review code for security, such as injection, leaked secrets and unsafe defaults.
  - name: clarity
    <<: *reviewer
    description: You review code for the next maintainer, looking at names, structure and missing tests.

  - name: summary
    stage: summary
    agent_id: model
    description: You sum up code reviews for busy maintainers.
    depends_on:
      correctness: correctness
      security: {state: security, optional: true}
      clarity: {state: clarity, optional: true}
    parameters:
      user_prompt: Merge these reviews. Drop repeats, and put the most serious first. A null review is missing.
      return_type:
        type: object
        required: [verdict, findings]
        properties:
          verdict: {enum: [approve, request_changes]}
          findings:
            type: array
            items:
              type: object
              required: [severity, file, problem]
              properties:
                severity: {enum: [high, medium, low]}
                file: {type: string}
                problem: {type: string}
                fix: {type: string}
