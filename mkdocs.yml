site_name: jaxclust
site_description: Bayesian clustering models on JAX, for biostatistics
strict: true
hooks: [docs/_site/hooks.py]
watch: [notebooks, jaxclust]
exclude_docs: |
  /_site/*.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Which model?: index.md
  - Getting started: start.md
  - Tutorials:
      - Periodontal charts: notebooks/bareb.md
      - A regression with subgroups: notebooks/ppmx.md
      - Recurrent events: notebooks/gap_times.md
      - A survey: notebooks/rpc.md
      - My chains disagree: notebooks/disagreement.md
      - In your own JAX program: notebooks/composition.md
  - Coming from other packages: coming-from.md
  - From R: r.md
  - Glossary: glossary.md
  - Models:
      - BAREB: bareb.md
      - PPMx: ppmx.md
      - GapTimes: gap-times.md
      - RPC: rpc.md
  - Using them:
      - Input: input.md
      - Files: files.md
      - Effects: effects.md
      - Subgroups that repeat: subgroups.md
      - Diagnostics: diagnostics.md
      - Plots and the report: plots.md
      - Table 1 and the methods paragraph: paper.md
      - Sweeps, devices and long runs: scaling.md
      - Command line: command-line.md
      - From scikit-learn: sklearn.md
      - Composition: composition.md
  - API:
      - Overview: api.md
      - BAREB: api/bareb.md
      - PPMx: api/ppmx.md
      - GapTimes: api/gap-times.md
      - RPC: api/rpc.md
      - Reading and sampling: api/sampling.md
      - Every fit: api/fit.md
      - Every model, and the pure layer: api/compose.md
  - Benchmarks:
      - Headline figures: benchmarks.md
      - Planted truths and calibration: benchmarks/truths.md
      - Subgroups: benchmarks/subgroups.md
      - Real data: benchmarks/real-data.md
      - The papers' models: benchmarks/papers.md
      - Speed: benchmarks/speed.md
  - Internals:
      - Architecture: architecture.md
      - A new model: new-model.md
      - The saved format: saved-format.md

theme:
  name: material
  font: false
  icon:
    logo: material/scatter-plot
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra:
  generator: false
  # Written by the hooks. Without it, the offline plugin would fetch a script of this name.
  polyfills: [_site/iframe-worker.js]
extra_css: [_site/style.css]

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              # Entries such as "chains, warmup" and the options behind **options are meant.
              warn_unknown_params: false
              warn_missing_types: false
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - attr_list
  - md_in_html
  - tables
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
