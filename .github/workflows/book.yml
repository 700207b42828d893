name: Check and publish

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

env:
  KSLIT_BROWSER: google-chrome  # the runner has it, and Ubuntu's chromium is a snap

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
      - run: .ci/run

  book:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
      # An entry names the code that made it, so any older cache is safe to start from.
      - uses: actions/cache@v4
        with:
          path: .cache/results
          key: results-${{ github.sha }}
          restore-keys: results-
      - run: make browser
      - uses: actions/upload-pages-artifact@v5
        with:
          path: _build/html

  more:
    strategy:
      matrix:
        target: [slow, lowest]
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
      - run: make ${{ matrix.target }}

  # To publish, choose "GitHub Actions" as the Pages source and set the variable PUBLISH to true.
  publish:
    if: vars.PUBLISH == 'true' && github.ref == 'refs/heads/main'
    needs: [check, book, more]
    runs-on: ubuntu-latest
    concurrency: pages
    permissions:
      id-token: write
      pages: write
    environment:
      name: github-pages
      url: ${{ steps.deploy.outputs.page_url }}
    steps:
      - id: deploy
        uses: actions/deploy-pages@v5
