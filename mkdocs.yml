# `make docs` copies the pages to build/pages, where they keep the layout that they have in the repository.
site_name: transq
site_description: Transfer Q-learning for dynamic treatment regimes
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false  # so that it can be read straight from the folder
extra_css: [docs/site/style.css]

theme:
  font: false
  palette: {primary: teal}
  features: [navigation.tabs, navigation.indexes, content.code.copy]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - docs.site.equations

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            show_symbol_type_toc: true
            inherited_members: true
            members_order: source
            filters: ["!^_"]

nav:
  - Home:
      - README.md
      - CHANGELOG.md
  - Vignettes:
      - vignettes/README.md
      - vignettes/getting-started.md
      - vignettes/coming-from-r.md
      - vignettes/transfer.md
      - vignettes/incomplete.md
      - vignettes/curved.md
      - vignettes/effects.md
      - vignettes/inference.md
      - vignettes/observational.md
      - vignettes/outcomes.md
      - vignettes/online.md
      - vignettes/sepsis.md
  - Manual:
      - docs/data.md
      - docs/missing.md
      - docs/formulas.md
      - docs/outcomes.md
      - docs/effects.md
      - docs/rules.md
      - docs/methods.md
      - docs/contrasts.md
      - docs/learner.md
      - docs/confounding.md
      - docs/inference.md
      - docs/online.md
      - docs/plots.md
      - docs/saving.md
      - docs/sepsis.md
      - docs/limits.md
      - docs/constants.md
      - docs/architecture.md
  - Evidence:
      - docs/benchmarks.md
      - docs/paper.md
  - API reference:
      - docs/api/README.md
      - docs/api/fitting.md
      - docs/api/methods.md
      - docs/api/inference.md
      - docs/api/online.md
      - docs/api/plots.md
      - docs/api/data.md
      - docs/api/sepsis.md
