site_name: fknn_jax
site_description: Classify curves with nearest-neighbour ensembles, and see which feature decided.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Getting started:
      - index.md
      - tutorial.md
      - findings.md
  - How-to guides:
      - files.md
      - fitting.md
      - sensors.md
      - reading.md
      - trust.md
      - stability.md
      - predicting.md
      - quantities.md
      - saving.md
      - command.md
      - semimetrics.md
      - pure.md
      - gradients.md
      - sklearn.md
      - extending.md
      - mrsp.md
  - The method:
      - method.md
      - default.md
      - regression.md
      - accuracy.md
      - performance.md
      - study.md
  - Reference:
      - glossary.md
      - limits.md
      - inputs.md
      - formats.md
      - api.md
  - Development:
      - contributing.md
      - architecture.md
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
