site_name: plantwatch
site_dir: dist/manual
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the internet
extra_css: [manual.css]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            preload_modules: [tools, edge_agent]  # where the public names are defined
            inherited_members: true
            separate_signature: true
            show_root_toc_entry: false
            show_source: false
nav:
  - Start here: index.md
  - Tutorials: [tutorial.md, tutorial-python.md, tutorial-machines.md]
  - "How to: fit a model":
      [logs.md, inspect.md, fitting.md, soft.md, diagnosis.md, fusion.md, like-machines.md,
       python.md, switching.md, equations.md, neural.md]
  - "How to: judge a site": [backtest.md, commissioning.md]
  - "How to: run a gateway":
      [registers.md, gateway.md, deploy.md, lab.md, running.md, control.md, brokers.md, upgrading.md]
  - "How to: watch a fleet": [fleet.md, fleet-acting.md, fleet-setup.md]
  - Reference:
      [site-file.md, limits.md, sensor-tests.md, dbn.md, devices.md, sources.md, computed.md,
       columns.md, messages.md, serve.md, sparkplug.md, fleet-api.md, scenarios.md, plants.md,
       python-reference.md, glossary.md]
  - Explanation: [estimators.md, papers.md, architecture.md]
  - Results:
      [results.md, results/soft.md, results/diagnosis.md, results/fusion.md, results/switching.md,
       results/equations.md, results/dbn.md, results/neural.md, results/rig.md, results/speed.md,
       results/footprint.md, results/sources.md, results/imports.md, results/fleet.md,
       results/public-data.md]
