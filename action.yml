name: triggerscan
description: Scan fine-tuned text classifiers for backdoors, and upload the findings as SARIF.
inputs:
  config:
    description: The file that lists the models. By default triggerscan.toml or pyproject.toml.
    default: ""
  model:
    description: One model's folder or Hub name, in place of a config file.
    default: ""
  data:
    description: About 50 clean labelled texts for that model.
    default: ""
  arguments:
    description: More arguments of `triggerscan scan`, one on each line.
    default: ""
  upload:
    description: Whether to upload SARIF, which needs the permission security-events write.
    default: "true"
outputs:
  exit-code:
    description: 0 clean, 1 backdoor, 2 error, 3 inconclusive.
    value: ${{ steps.scan.outputs.exit-code }}
  reports:
    description: The folder that holds json/, html/ and sarif/.
    value: ${{ steps.scan.outputs.reports }}
runs:
  using: composite
  steps:
    - uses: actions/setup-python@v5
      id: python
      with:
        python-version: "3.12"
        update-environment: false
    - name: Cache the base and helper models
      uses: actions/cache@v4
      with:
        path: ~/.cache/huggingface/hub
        key: triggerscan-${{ inputs.model }}-${{ hashFiles(inputs.config || 'triggerscan.toml', 'pyproject.toml') }}
        restore-keys: triggerscan-
    - name: Install
      id: install
      shell: bash
      env:
        PYTHON: ${{ steps.python.outputs.python-path }}
      run: |
        "$PYTHON" -m venv "$RUNNER_TEMP/triggerscan"
        "$RUNNER_TEMP/triggerscan/bin/pip" install --quiet \
          --constraint "$GITHUB_ACTION_PATH/constraints.txt" "${GITHUB_ACTION_PATH}[tables,html]"
    - name: Scan
      id: scan
      shell: bash
      env: # inputs reach the script as values, never as its text
        CONFIG: ${{ inputs.config }}
        MODEL: ${{ inputs.model }}
        DATA: ${{ inputs.data }}
        ARGUMENTS: ${{ inputs.arguments }}
      run: |
        reports=$(mktemp -d "$RUNNER_TEMP/reports.XXXXXX")
        command=("$RUNNER_TEMP/triggerscan/bin/triggerscan" scan)
        for form in json html sarif; do
          mkdir "$reports/$form"
          command+=("--$form=$reports/$form${MODEL:+/report.$form}")
        done
        while IFS= read -r line; do
          if [ -n "$line" ]; then command+=("$line"); fi
        done <<< "$ARGUMENTS"
        if [ -n "$CONFIG" ]; then command+=("--config=$CONFIG"); fi
        if [ -n "$DATA" ]; then command+=("--data=$DATA"); fi
        if [ -n "$MODEL" ]; then command+=(-- "$MODEL"); fi
        # What a model says must not be read as a workflow command.
        token=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')
        echo "::stop-commands::$token"
        code=0
        "${command[@]}" || code=$?
        echo "::$token::"
        {
          echo "exit-code=$code"
          echo "reports=$reports"
          if compgen -G "$reports/sarif/*.sarif" > /dev/null; then echo "sarif=$reports/sarif"; fi
        } >> "$GITHUB_OUTPUT"
    - name: Upload SARIF
      if: inputs.upload == 'true' && steps.scan.outputs.sarif != ''
      uses: github/codeql-action/upload-sarif@v4
      with:
        sarif_file: ${{ steps.scan.outputs.sarif }}
    - name: Pass only if every model is clean
      id: gate
      if: always()
      shell: bash
      env:
        CODE: ${{ steps.scan.outputs.exit-code }}
      run: exit "${CODE:-2}"
