name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "0 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  run:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  extended:
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { stage: benchmarks, python: "3.11" }
          - { stage: lowest, python: "3.10" }
          - { stage: newest, python: "3.13" }
          - { stage: anomalib, python: "3.11" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/extended ${{ matrix.stage }}

  # To run the tests on a real accelerator, register a runner and set the repository variable
  # DEVICE_RUNNERS, for example to [{"device": "cuda", "runner": "my-gpu-label"}].
  # The device may also be "mps". Pull requests never reach these runners.
  device:
    if: vars.DEVICE_RUNNERS != '' && github.event_name != 'pull_request'
    strategy:
      fail-fast: false
      matrix:
        include: ${{ fromJSON(vars.DEVICE_RUNNERS) }}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: .ci/extended newest
        env:
          PYTEST_ADDOPTS: --device ${{ matrix.device }}
