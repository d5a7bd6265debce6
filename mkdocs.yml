site_name: rsmdp
strict: true
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn, absolute_links: warn}
# The site needs no network and no server: it loads no font or script from elsewhere.
use_directory_urls: false
theme:
  name: material
  font: false
  palette: {primary: blue grey, accent: indigo}
  features: [navigation.sections, navigation.footer, search.highlight]
extra_css: [style.css]
hooks: [docs/home_page.py, docs/equations.py, docs/code_blocks.py]
markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
exclude_docs: "*.py*"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., envs]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_signature_annotations: true
            separate_signature: true
            merge_init_into_class: true
            show_bases: false
            show_overloads: false
            docstring_options: {returns_multiple_items: false}
            filters: public
nav:
  - Home: index.md
  - Start here:
      - "Tutorial: a control experiment": tutorials/control.md
      - "Tutorial: train and grade an agent": tutorials/agent.md
      - "Tutorial: risk on a tree": tutorials/tree.md
      - choosing.md
      - gallery.md
      - glossary.md
  - State a problem:
      - models.md
      - stages.md
      - continuous.md
      - measures.md
      - time.md
      - files.md
      - model-checkers.md
      - environments.md
  - Solve it:
      - long-run.md
      - criteria.md
      - whole-return.md
      - constraints.md
      - ambiguity.md
      - verifying.md
      - trees.md
      - sweeps.md
      - command-line.md
      - cluster.md
  - Judge a policy:
      - policies.md
      - learning.md
      - statistics.md
      - plots.md
  - Reference:
      - Overview: reference/index.md
      - reference/models.md
      - reference/ambiguity.md
      - reference/measures.md
      - reference/solvers.md
      - reference/limits.md
      - reference/solutions.md
      - reference/policies.md
      - reference/sweeps.md
      - reference/trees.md
      - reference/files.md
      - reference/environments.md
      - reference/learning.md
      - reference/statistics.md
      - reference/backtests.md
      - reference/plots.md
      - reference/errors.md
      - performance.md
  - Work on rsmdp:
      - development.md
      - architecture.md
      - methods.md
      - formats.md
