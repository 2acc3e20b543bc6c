site_name: relsurv_est
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Start: index.md
  - Using it:
      - walkthrough.md
      - estimators.md
      - models.md
      - uncertainty.md
      - missing.md
      - publishing.md
      - saving.md
  - Your data:
      - input.md
      - files.md
      - formulas.md
      - warnings.md
      - translation.md
  - Trusting it:
      - methods.md
      - validation.md
      - performance.md
  - Reference:
      - api.md
      - architecture.md
validation:
  anchors: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
