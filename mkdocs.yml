site_name: woodbury-iter
site_description: Least squares after a low-rank change
use_directory_urls: false # so that site/ can be read without a server
watch: [woodbury_iter]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Edits: edits.md
      - Many candidate changes: scan.md
      - Streams: streams.md
      - Damping: damping.md
      - Bounds and equalities: bounds.md
      - Variances and null spaces: uncertainty.md
      - Nonlinear least squares: nonlinear.md
      - Regression: regression.md
      - SciPy's solvers: scipy.md
      - Preconditioning experiments: experiments.md
      - Controlling a solve: solving.md
      - Choosing a backend: backends.md
      - Memory maps and Dask: out-of-core.md
      - Writing a backend: custom-backend.md
      - Examples: examples.md
  - API:
      - Overview: api.md
      - Reference: reference.md
  - Background:
      - Accuracy and limits: accuracy.md
      - Method: method.md
      - Benchmarks: benchmarks.md
      - Literature: references.md
  - Contributing: contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the reader's own, so nothing is fetched
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            line_length: 76
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false # most are private
            show_root_heading: true
            show_source: false
