site_name: rmab-farm
site_description: Energy-efficient job assignment in server farms
use_directory_urls: false # the built site opens from disk
watch: [README.md, rmab_farm]
hooks: [docs/site_hooks.py]
exclude_docs: "*.py\n__pycache__/"

nav:
  - Home: index.md
  - Tutorials:
      - For the researcher: research-tutorial.md
      - For the planner: tutorial.md
  - Theory:
      - model.md
      - policies.md
      - exact.md
      - bound.md
  - Guides:
      - simulation.md
      - studies.md
      - planning.md
      - savings.md
      - haproxy.md
  - Reference:
      - glossary.md
      - commands.md
      - formats.md
      - profiles.md
      - limits.md
      - upgrading.md
  - Python API:
      - What is public: api.md
      - api/farm.md
      - api/relaxation.md
      - api/simulate.md
      - api/exact.md
      - api/studies.md
      - api/deploy.md
      - api/files.md
      - api/plots.md
  - Evidence:
      - validation.md
      - benchmarks.md
  - Development:
      - contributing.md
      - architecture.md

theme:
  name: material
  font: false # fetch nothing
  features: [content.code.copy, navigation.footer, navigation.tabs]
extra_css: [wide.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "!^(aligned|provided_rates|rates_for|require_unit_work|sizes_for|time_label)$"]
            separate_signature: true
            show_bases: false
            show_source: false
            show_symbol_type_heading: true

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
