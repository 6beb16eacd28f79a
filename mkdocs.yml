site_name: qlasso_xp
site_description: Certified optimal experimental designs on NumPy, JAX, CuPy and PyTorch
strict: true
use_directory_urls: false
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /examples/

theme:
  name: readthedocs
  # That script would come from the network.
  highlightjs: false

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., backends]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 90

nav:
  - Home: README.md
  - Start:
      - tutorial.md
      - recipes.md
      - interface.md
  - Guides:
      - designs.md
      - regions.md
      - nonlinear.md
      - few-runs.md
      - derivatives.md
      - large-problems.md
      - methods.md
      - backends.md
  - Look up:
      - reference.md
      - mathematics.md
      - performance.md
      - paper.md
      - comparison.md
      - CHANGELOG.md
      - architecture.md
