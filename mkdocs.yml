site_name: torch-perceptual
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - Choosing a loss: index.md
  - Metrics:
      - NLPD: nlpd.md
      - Adaptive distortion: adaptive.md
      - Weberized distances: weber.md
      - What every loss promises: contract.md
  - Training: training.md
  - Against MSE and MS-SSIM: results.md
  - Scoring files: scoring.md
  - Agreement with people: evaluation.md
  - Fitting and tuning: fitting.md
  - From pyiqa and plenoptic: migrating.md
  - Performance: performance.md
  - Adding a metric: extending.md
  - API reference: api.md
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
validation:
  anchors: warn
