site_name: mixedord
site_description: Ordered, interval-censored and multinomial models for grouped data
use_directory_urls: false # so that the pages open from a folder, with no server
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the reader's own fonts, and no download
  features: [content.code.copy, navigation.sections, navigation.footer, toc.follow]
extra_css: [site.css]

hooks: [tools/site_hooks.py]
watch: [README.md, python]

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - pymdownx.highlight:
      pygments_lang_class: true
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as on GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            extensions: [tools/runtime_docstrings.py]
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            show_overloads: false
            separate_signature: true
            line_length: 1000 # one line, which the browser wraps

nav:
  - Home: index.md
  - tutorial.md
  - Fitting:
      - models.md
      - formulas.md
      - censored.md
      - random-effects.md
      - unordered.md
      - few-groups.md
      - status.md
      - weights.md
      - files.md
  - After a fit:
      - results.md
      - margins.md
      - tables.md
      - scoring.md
      - sql.md
      - scikit-learn.md
      - updating.md
      - model-files.md
  - Beyond one fit:
      - bayes.md
      - imputation.md
      - many-fits.md
      - dask.md
      - cli.md
  - Coming from:
      - Stata: from-stata.md
      - do-files.md
      - stata-after.md
      - R: from-r.md
      - An earlier release: upgrading.md
  - Reference:
      - Overview: api.md
      - reference/models.md
      - reference/options.md
      - reference/fit.md
      - reference/several-fits.md
      - reference/results.md
      - reference/estimators.md
      - reference/data.md
      - reference/errors.md
  - How it works:
      - methods.md
      - validation.md
      - performance.md
      - limits.md
      - architecture.md
      - contributing.md

not_in_nav: /examples/
