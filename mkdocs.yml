site_name: maxjax
site_description: Statistical inference for spatial extremes, in JAX
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [tools/site.py]
watch: [maxjax, notebooks]
extra_css: [style.css]

theme:
  name: material
  font: false
  palette: {primary: blue grey, accent: deep orange}
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - admonition
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {returns_multiple_items: false, warnings: false}
            docstring_section_style: list
            heading_level: 2
            inherited_members: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            show_source: false
            show_labels: false
            extensions: [tools/site.py:PlainReference]
            # Private names, and what the packages ask of models and kernels, which may change.
            filters:
              - "!^_"
              - "!^(own_fields|penalty|covariates_read|term_.*|(check|singular)_terms|usable|draw|semivariance|working_scale|submodules|stretched|field_constraint|joint_(conditions|shrinkage)|canonical_form|n_variables|default_dimensions|of_pair|without_kernel|marginal_log_densities|partials_for|log_split_pairs|check_(censoring|intensity)|working_quantile|at_threshold|latent|attaining|lanes|quick_order|has_zeros|stationary|internals)$"

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/stations.md
      - tutorials/daily.md
      - Worked examples:
          - Quick start: notebooks/quick_start.md
          - The wettest summer: notebooks/wettest_summer.md
          - Australian heat: notebooks/australian_heat.md
          - US heat and change: notebooks/ushcn_change.md
          - A simulation study: notebooks/study.md
          - Inside larger models: notebooks/composing.md
          - The Vecchia likelihood: notebooks/vecchia_paper.md
          - Tukey's process: notebooks/tukey_swiss_rain.md
          - Several variables: notebooks/multivariate.md
          - ABC for a freeze: notebooks/abc_freeze.md
  - Guides:
      - guides/choosing.md
      - Data: [guides/reading-tables.md, guides/reading-grids.md, guides/margins.md]
      - Fits: [guides/fitting.md, guides/designs.md, guides/kernels.md, guides/uncertainty.md, guides/resampling.md, guides/model-choice.md]
      - Answers: [guides/risk.md, guides/plots.md, guides/prediction.md, guides/simulation.md]
      - Other models: [guides/thresholds.md, guides/nonstationary.md, guides/several-variables.md, guides/own-family.md]
      - Research: [guides/bayesian.md, guides/composing.md, guides/studies.md, guides/efficiency.md]
      - Running it: [guides/command-line.md, guides/compiling.md, guides/from-spatialextremes.md]
  - Methods:
      - methods/models.md
      - methods/likelihoods.md
      - methods/algorithms.md
      - methods/accuracy.md
      - methods/validation.md
      - methods/reproductions.md
      - methods/benchmarks.md
  - Reference:
      - reference/glossary.md
      - reference/conventions.md
      - Functions and classes:
          - reference/api/data.md
          - reference/api/models.md
          - reference/api/designs.md
          - reference/api/fits.md
          - reference/api/answers.md
          - reference/api/bayes.md
          - reference/api/plots.md
      - reference/comparison.md
      - reference/bibliography.md
      - reference/architecture.md
