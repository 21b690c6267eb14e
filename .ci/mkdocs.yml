site_name: countvi
site_description: Bayesian regression of counts, with smooths and random effects
docs_dir: ../docs
site_dir: ../site
theme:
  name: readthedocs
  highlightjs: true
nav:
  - index.md
  - tutorial.md
  - formulas.md
  - families.md
  - time-and-space.md
  - priors.md
  - prediction.md
  - effects.md
  - arviz.md
  - streams.md
  - coming-from.md
  - method.md
  - accuracy.md
  - speed.md
  - limits.md
  - saving.md
  - architecture.md
  - api.md
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: false
            show_bases: false
            show_root_heading: true
            show_source: false
