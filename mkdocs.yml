site_name: qtomo_jax
site_dir: build/site
exclude_docs: "*.py"
use_directory_urls: false  # so that the site opens from a folder, with no server
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
hooks: [docs/render_notebooks.py]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - l2m4m:LaTeX2MathMLExtension  # typesets $…$ as MathML, which needs no script
nav:
  - Tutorial: index.md
  - Your data:
      - inputs.md
      - scans.md
      - other-tools.md
      - conventions.md
  - States:
      - estimators.md
      - many-qubits.md
      - modes.md
  - Gates and apparatus:
      - channels.md
      - gate-errors.md
      - detectors.md
      - calibration.md
  - Results:
      - error-bars.md
      - outputs.md
  - Experiments:
      - design.md
      - adaptive.md
      - studies.md
  - Notebooks:
      - notebooks/1-counts-to-state.md
      - notebooks/2-best-estimator.md
      - notebooks/3-fidelity-bias.md
      - notebooks/4-design-by-gradient.md
      - notebooks/5-adaptive.md
      - notebooks/6-speed.md
      - notebooks/7-gate-tomography.md
      - notebooks/8-gate-errors.md
      - notebooks/9-cat-state.md
  - Reference:
      - jax.md
      - performance.md
      - coverage.md
      - references.md
      - architecture.md
      - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            extensions: [docs/fence_examples.py]
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
