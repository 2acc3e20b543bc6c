# The linters of .ci/run, from the same environment. CONTRIBUTING.md says how to set it up.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check .
        language: system
        pass_filenames: false
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format .
        language: system
        pass_filenames: false
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy relsurv_est
        language: system
        files: ^(relsurv_est/|pyproject\.toml$)
        pass_filenames: false
