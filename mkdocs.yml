site_name: jaxlag
site_description: Differential equations on a half line or the whole line, in JAX

theme:
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Start here: index.md
  - gallery.md
  - Using it:
      - functions.md
      - batches.md
      - beta.md
      - variable.md
      - accuracy.md
      - sources.md
      - nonlinear.md
      - branches.md
      - hard.md
      - dimensions.md
      - time.md
      - bound-states.md
      - stability.md
      - pipelines.md
      - devices.md
      - migrating.md
  - Speed:
      - performance.md
      - peers.md
  - Reference:
      - reference.md
      - compatibility.md
      - paper.md
      - architecture.md

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_", "^__call__$"]
            docstring_options:
              warn_missing_types: false
