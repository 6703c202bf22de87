# `pre-commit install` makes each commit run `make check`, with the versions that CI uses.
repos:
  - repo: local
    hooks:
      - id: check
        name: make check
        entry: make check
        language: system
        pass_filenames: false
        always_run: true
