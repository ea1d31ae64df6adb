site_name: fknn_jax
site_description: Classify curves with nearest-neighbour ensembles, and see which feature decided.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - index.md
  - findings.md
  - Using it:
      - tutorial.md
      - guide.md
      - sensors.md
      - files.md
      - semimetrics.md
      - reading.md
      - trust.md
      - pure.md
      - gradients.md
      - saving.md
      - extending.md
      - mrsp.md
  - Evidence:
      - accuracy.md
      - performance.md
      - study.md
  - Reference:
      - method.md
      - architecture.md
      - api.md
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
