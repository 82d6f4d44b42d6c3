# `make hooks` installs this. The hook runs CI's own checks, so the two cannot drift apart.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and import-linter
        entry: make lint
        language: system
        files: \.(py|ipynb|md|toml)$
        pass_filenames: false
