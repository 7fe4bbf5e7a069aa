# The manual as a web site: `mkdocs build` writes it to site/, where it opens without a server or a network.
site_name: hpc_scdc
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false # It would be fetched from the network.
  navigation_depth: 2
extra_css: [style.css]
exclude_docs: |
  method/pictures.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Introduction: index.md
  - Tutorials:
      - tutorials/demo.md
      - tutorials/own-ensemble.md
      - tutorials/greenland.md
  - How-to guides:
      - how-to/install.md
      - how-to/observations.md
      - how-to/priors.md
      - how-to/scenarios.md
      - how-to/coarse-and-fine.md
      - how-to/maps-in-time.md
      - how-to/derived.md
      - how-to/simulator.md
      - how-to/waves.md
      - how-to/read-the-report.md
      - how-to/trust.md
      - how-to/compare.md
      - how-to/other-outcomes.md
      - how-to/export.md
      - how-to/cluster.md
      - how-to/speed.md
      - how-to/troubleshooting.md
  - The method:
      - method/index.md
      - method/emulator.md
      - method/likelihood.md
      - method/model-error.md
      - method/sampler.md
      - method/forecasts.md
      - method/priors.md
      - method/histories.md
      - method/scenarios.md
      - method/waves.md
      - method/published.md
      - method/for-a-paper.md
      - method/scoreboard.md
      - method/accuracy.md
      - method/speed.md
  - Reference:
      - reference/glossary.md
      - reference.md
      - python.md
      - reference/init-and-check.md
      - reference/tables.md
      - reference/maps.md
      - reference/meshes.md
      - reference/series.md
      - reference/units-and-times.md
      - reference/derived.md
      - reference/priors.md
      - reference/report.md
      - reference/warnings.md
      - reference/outputs.md
      - reference/formats.md
      - reference/simulators.md
      - reference/clusters.md
      - reference/data.md
      - reference/architecture.md
