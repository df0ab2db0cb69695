site_name: jaxgabp
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - methods.md
  - failure.md
  - sparse.md
  - least-squares.md
  - variances.md
  - derivatives.md
  - layer.md
  - learning.md
  - detection.md
  - command-line.md
  - devices.md
  - benchmarks.md
  - api.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: __all__
            separate_signature: true
            filters: ["!^_"]
