site_name: bayes_gzt
site_description: Regression for the mean, variance and correlation of clustered data
use_directory_urls: false  # so that the pages also open from disk
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, notebooks, bayes_gzt]

# The first page, the contributing page and the notebooks come from outside docs/.
hooks: [docs/hooks.py]

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - which-covariance.md
      - from-r.md
      - upgrading.md
  - Models:
      - formulas.md
      - covariance.md
      - smooths.md
      - alpha.md
      - Other responses: families.md
      - mixed.md
      - crossed.md
      - outcomes.md
  - Analysis:
      - inference.md
      - checking.md
      - trials.md
      - priors.md
      - Convergence: convergence.md
  - Files and computing:
      - files.md
      - tables.md
      - report.md
      - studies.md
      - Dask: dask.md
  - Notebooks:
      - A trial: notebooks/trial.md
      - Binary, count and ordinal responses: notebooks/responses.md
      - Pupils in classes: notebooks/classroom.md
      - Dropout: notebooks/dropout.md
      - The Bayesian workflow: notebooks/bayesian-workflow.md
      - Your own PyMC model: notebooks/own-model.md
  - Reference:
      - Python reference: api.md
      - limits.md
      - methods.md
      - validation.md
      - performance.md
      - replication.md
  - The project:
      - contributing.md
      - architecture.md
      - Data credits: credits.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the default ones are fetched from Google
  palette: { primary: blue grey, accent: blue }
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight, toc.follow]
extra_css: [style.css]

markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search:
      separator: '[\s\-.,:=()\[\]"`/]+'  # so that "wald" finds fit.wald()
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/signatures.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
