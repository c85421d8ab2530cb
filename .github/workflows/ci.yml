name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  IVTOOLS_CACHE: ${{ github.workspace }}/build/data

jobs:
  make:
    name: make ${{ matrix.targets }} (Python ${{ matrix.python }})
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11"]
        targets: [run slides handouts site, test, lint lowest, wheel]
        include:
          - {python: "3.13", targets: test}
          - {python: "3.14", targets: test}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - uses: actions/cache@v4
        with:
          path: build/data
          key: data-${{ matrix.targets }}-${{ hashFiles('ivtools/datasets/*.py') }}
      - if: contains(matrix.targets, 'lint')
        run: |
          go install github.com/rhysd/actionlint/cmd/actionlint@v1.7.12
          echo "$(go env GOPATH)/bin" >> "$GITHUB_PATH"
      - run: make ${{ matrix.targets }}

  without-make:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install ".[notebooks]"
      - run: python tools/notebooks.py rerun 00
      - run: ivtools course build/course
      - run: python -m papermill build/course/03_jackknife_tests.ipynb build/rerun.ipynb -p seed 2
      - if: runner.os == 'Windows'
        run: python -m pip install -e ".[dev]"
      - if: runner.os == 'Windows'
        run: python -m pytest --doctest-modules --nbval --nbval-current-env tests ivtools notebooks
