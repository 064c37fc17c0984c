site_name: xkrig
theme: readthedocs
nav:
  - Quick start: index.md
  - Which call?: choosing.md
  - Gallery: gallery.md
  - Conventions: conventions.md
  - Data and files: data.md
  - Tables: tables.md
  - Variograms and fits: variograms.md
  - Kriging: kriging.md
  - Skewed, bounded and uneven data: skewed.md
  - Depth: depth.md
  - Time: time.md
  - Several variables: multivariate.md
  - Simulation: simulation.md
  - Means over regions: regions.md
  - Collocation: collocation.md
  - Geodesy: geodesy.md
  - Command line: command-line.md
  - Clusters: clusters.md
  - Rasters larger than memory: large-rasters.md
  - Limits: limits.md
  - Methods: methods.md
  - Performance: performance.md
  - Code layout: code.md
  - API reference: api.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.snippets: { check_paths: true }
  - pymdownx.superfences
plugins:
  - search
  - markdown-exec
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            members_order: source
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
