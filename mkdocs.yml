site_name: Larzeh
site_description: Wavelet deep-learning earthquake pickers, and an early-warning network that runs them
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [tables.css]
extra:
  polyfills: [iframe-worker.js, flags.js]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search:
      separator: '[\s\-,:=()\[\]"`/]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            heading_level: 3
            show_source: false
            show_signature_annotations: false
            docstring_options: {warn_missing_types: false}
nav:
  - index.md
  - Tutorials:
      - tutorials/catalogue.md
      - tutorials/fine-tuning.md
      - tutorials/drill.md
  - Guides:
      - guides/picking.md
      - guides/catalogue.md
      - guides/review.md
      - guides/detecting.md
      - guides/waveforms.md
      - guides/datasets.md
      - guides/training.md
      - guides/experiments.md
      - guides/benchmarking.md
      - guides/seisbench.md
      - guides/early-warning.md
      - guides/settings.md
      - guides/operating.md
      - guides/upgrading.md
      - guides/web.md
      - guides/classical-pickers.md
      - guides/signal-tools.md
  - Reference:
      - reference/api.md
      - reference/architecture.md
      - reference/input-tables.md
      - reference/picks.md
      - reference/models.md
      - reference/alerts.md
      - reference/bus.md
      - glossary.md
      - references.md
  - Methods:
      - methods/pickers.md
      - methods/lcnn.md
      - methods/early-warning.md
      - methods/classical.md
  - Results:
      - results/accuracy.md
      - results/thesis.md
      - results/speed.md
      - results/alerts.md
      - results/catalogue.md
      - results/classical.md
