# Build with `mkdocs build`, or read with `mkdocs serve`. The site loads nothing from elsewhere.
site_name: countvi
site_description: Bayesian regression of counts, with smooths and random effects
copyright: BSD 3-Clause License. The countvi developers.
theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve-cumulative
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site.css]
nav:
  - Home: index.md
  - tutorial.md
  - coming-from.md
  - Gallery:
      - Overview: gallery/index.md
      - Choosing a family: gallery/fruits.md
      - A forecast: gallery/forecast.md
      - A disease map: gallery/disease_map.md
      - A trial: gallery/trial.md
      - Claim frequency: gallery/claims.md
      - Curves by group: gallery/curves.md
      - A stream: gallery/real_time.md
  - Models:
      - formulas.md
      - families.md
      - time-and-space.md
      - priors.md
      - streams.md
  - After the fit:
      - prediction.md
      - effects.md
      - exact.md
      - arviz.md
      - saving.md
  - Reference:
      - API: api.md
      - limits.md
      - method.md
      - accuracy.md
      - speed.md
      - architecture.md
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins: [search]
hooks: [.ci/site_hooks.py]
markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
