site_name: lipext
site_description: Convex models under pure differential privacy, on heavy-tailed data with no bounds
site_dir: build/site
strict: true

theme:
  name: readthedocs

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Guide:
      - guide/estimators.md
      - guide/tables.md
      - guide/large-tables.md
      - guide/claims.md
      - guide/intervals.md
      - guide/modelling.md
      - guide/problems.md
      - Choosing: guide/choosing.md
      - guide/neighbors.md
      - guide/budgets.md
      - guide/saving.md
      - guide/upgrading.md
      - guide/contributing.md
  - Reference:
      - api.md
      - glossary.md
      - reference/threat-model.md
      - reference/losses.md
      - reference/domains.md
      - reference/programs.md
      - reference/gallery.md
      - reference/format.md
      - reference/scaling.md
      - reference/methods.md
      - reference/accuracy.md
      - reference/log-link.md
      - reference/coverage.md
      - reference/performance.md
      - reference/audit.md
      - reference/theory.md
      - reference/paper.md
  - Proofs:
      - privacy.md
      - proofs/add-remove.md
      - proofs/mechanisms.md
      - proofs/forms.md
      - proofs/solvers.md
      - proofs/projections.md
      - proofs/rounding.md
      - proofs/searches.md
      - proofs/schedules.md
