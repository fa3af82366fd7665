site_name: jaxplume
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  *.pyc
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
validation:
  anchors: warn
nav:
  - Start:
      - index.md
      - your-site.md
      - rline.md
      - aermod.md
      - limits.md
      - citing.md
  - Running:
      - running.md
      - jobs.md
      - roads.md
      - aermod-roads.md
      - formats.md
      - weather.md
      - gis.md
      - time.md
      - no2.md
      - results.md
      - figures.md
      - methods.md
      - in-python.md
      - problems.md
      - scenes.md
  - Studies:
      - assessment.md
      - cohorts.md
      - ensembles.md
      - sensitivity.md
      - inversion.md
      - devices.md
      - calibration.md
      - campaigns.md
      - own-fit.md
  - Worked examples:
      - notebooks/first-plume.md
      - notebooks/fit-through-a-scene.md
      - notebooks/least-cut.md
      - notebooks/ensemble.md
      - notebooks/sensitivity.md
      - notebooks/inversion.md
      - notebooks/barrier.md
      - notebooks/your-own-campaign.md
      - notebooks/traffic.md
      - notebooks/meander.md
      - notebooks/old-and-new-spreads.md
      - notebooks/closed-form-lines.md
      - notebooks/stack.md
      - notebooks/shear.md
      - notebooks/van-ulden.md
  - Equations:
      - model.md
      - stacks.md
      - areas.md
      - shear.md
      - van-ulden.md
  - Measurements:
      - speed.md
      - tracer-results.md
  - Reference:
      - commands.md
      - python.md
      - architecture.md
