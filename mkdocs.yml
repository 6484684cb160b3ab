site_name: torch-perceptual
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - Choosing a loss: index.md
  - Add it:
      - Training: training.md
      - In your stack: stacks.md
  - What you gain:
      - Results: results.md
      - Full tables and method: benchmarks.md
  - What it costs: performance.md
  - The metrics:
      - TextureNLPD: texture-nlpd.md
      - NLPD: nlpd.md
      - Adaptive distortion and alignment: adaptive.md
      - Weberized distances: weber.md
      - What every loss promises: contract.md
  - Scoring:
      - Files and video: scoring.md
      - Agreement with people: evaluation.md
      - Fitting and tuning: fitting.md
  - Reference:
      - API: api.md
      - Upgrading: upgrading.md
      - From pyiqa and plenoptic: migrating.md
      - Adding a metric: extending.md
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
