# yaml-language-server: $schema=../schemas/manifest.schema.json
#
# A coding agent mends a repository in a worktree of its own until the tests pass. A model reviews the diff, and a person
# decides whether it becomes a branch. The repository's own checkout is never touched.
#
#   MODEL=qwen3 OPENAI_BASE_URL=http://127.0.0.1:11434/v1 tricobbler run manifests/mend_code.yaml -p repo=PATH
master:
  name: mend_code
  inputs:
    repo: {type: string, format: path, description: A git repository whose tests fail.}
    test_command: {type: string, default: python3 -B -m unittest, description: Shell text that runs its tests.}

agents:
  coder: {type: acp, command: [opencode, acp], cwd: "{{ worktree }}", allow: [read, search, edit]}
  model: {type: chat, model: "${MODEL}"}

states:
  - name: worktree
    inputs: {repo: "{{ repo }}", place: "{{ run.folder }}/work"}
    agent:
      type: command
      shell: |
        [ -d "$place" ] || git -C "$repo" worktree add --quiet --detach "$place"
        echo "$place"

  - name: mend
    agent_id: coder
    depends_on: [worktree]
    timeout: 20m
    parameters:
      user_prompt: "`{{ test_command }}` fails in this folder. Mend the code, and leave the tests as they are."
      keep_turns: true

  - name: tests # If they fail, the agent goes on in its session, and is shown their output.
    depends_on: [worktree, mend]
    inputs: {test_command: "{{ test_command }}"}
    agent: {type: command, cwd: "{{ worktree }}", shell: 'bash -c "$test_command"'}
    on_failure: mend
    max_retry: 3
    timeout: 10m

  - name: diff
    depends_on: [worktree, tests]
    agent: {type: command, cwd: "{{ worktree }}", shell: git add --all && git diff --cached}

  - name: review
    agent_id: model
    depends_on: [diff]
    parameters: {user_prompt: Review this diff in three sentences. Say so if it weakens a test.}

  - name: approve
    depends_on: [diff, review]
    wait: {prompt: "{{ diff }}\n\nThe review: {{ review }}\n\nMake a branch of it?", schema: {type: boolean}}

  - name: branch
    depends_on: [worktree, approve]
    when: approve
    inputs: {name: "mend/{{ run.id }}"}
    agent:
      type: command
      cwd: "{{ worktree }}"
      shell: |
        git diff --cached --quiet || git commit --quiet --message "Make the tests pass"
        git branch --force "$name"
        echo "$name"
