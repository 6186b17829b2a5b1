site_name: xbarmc
site_description: Monte Carlo simulation of memristor crossbars, checked against closed-form theory
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: "*.py*"
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            heading_level: 3
            separate_signature: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - xbarmc: index.md
  - tutorial.md
  - The chip: [model.md, noise-models.md, circuit.md, circuit-theory.md, energy.md]
  - Verdicts: [validating.md, trust.md, testing.md, paper.md]
  - Designs: [optimizing.md, tuned.md, networks.md, sweeps.md]
  - Reference: [files.md, measurements.md, api.md, performance.md, architecture.md]
