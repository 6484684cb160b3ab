site_name: torch-perceptual
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - Start: index.md
  - Training:
      - Adding a loss: training.md
      - In your stack: stacks.md
      - Results: results.md
  - Evaluating:
      - Scoring and comparing: evaluating.md
      - Agreement with people: ratings.md
  - Fine-tuning: fine-tuning.md
  - Definitions:
      - TextureNLPD: texture-nlpd.md
      - NLPD: nlpd.md
      - Adaptive distortion and alignment: adaptive.md
      - Weberized distances: weber.md
  - Reference:
      - API: api.md
      - Promises and limits: contract.md
      - Time and memory: performance.md
      - Upgrading: upgrading.md
      - Extending: extending.md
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
