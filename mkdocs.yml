site_name: rsmdp
strict: true
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn, absolute_links: warn}
theme: {name: readthedocs, highlightjs: false}
hooks: [docs/home_page.py]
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
            filters: public
nav:
  - Home: index.md
  - Tutorials: [tutorials/agent.md]
  - Problems: [gallery.md, models.md, measures.md, policies.md, files.md, model-checkers.md, environments.md]
  - Solving: [long-run.md, criteria.md, time.md, whole-return.md, constraints.md, ambiguity.md, trees.md, command-line.md, sweeps.md, cluster.md]
  - Judging: [learning.md, statistics.md, plots.md]
  - Reference: [api.md, performance.md]
  - Maintaining: [development.md, architecture.md, methods.md, formats.md]
