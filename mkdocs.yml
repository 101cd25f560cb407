site_name: bayeswave
theme:
  name: material
  font: false
extra_css: [site.css]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
hooks: [docs/examples.py, docs/notebooks.py, docs/mathematics.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            filters: ["!^_"]
            extensions: [docs/shared_arguments.py]
nav:
  - Quickstart: index.md
  - primer.md
  - Tutorials:
      - tutorials/first-model.md
      - tutorials/forecasting.md
      - tutorials/events.md
      - tutorials/several-series.md
      - tutorials/own-model.md
  - workflow.md
  - Jobs:
      - additive.md
      - terms.md
      - several-series.md
      - packet-regression.md
      - wind.md
      - shrinkage.md
      - decomposition.md
      - transfer.md
      - local-spectrum.md
      - continuous.md
      - classification.md
      - imputation.md
      - forecasting.md
  - Using it:
      - conventions.md
      - transforms.md
      - input-files.md
      - command-line.md
      - checks.md
      - own-model.md
      - clusters.md
      - troubleshooting.md
  - Case studies:
      - Overview: case_studies/README.md
      - Wind: case_studies/wind.md
      - Transfer functions: case_studies/transfer.md
      - Cycles: case_studies/cycles.md
      - Forecasting: case_studies/forecasting.md
      - Classification: case_studies/classification.md
      - Imputation: case_studies/imputation.md
      - Shrinkage: case_studies/shrinkage.md
      - The seat belt law: case_studies/seat_belts.md
      - Counts, from the blocks: case_studies/counts.md
      - Climate coherence: case_studies/climate.md
  - Reference:
      - glossary.md
      - api.md
      - other-tools.md
      - file-format.md
      - benchmarks.md
      - architecture.md
exclude_docs: "*.py"
