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
  - mkdocstrings:
      handlers:
        python:
          options: {show_root_heading: true, show_source: false, show_bases: false, heading_level: 3, separate_signature: true, merge_init_into_class: true, docstring_section_style: list, docstring_options: {warnings: false}}
validation:
  anchors: warn
nav:
  - Start:
      - index.md
      - your-site.md
      - rline.md
      - limits.md
  - Running:
      - running.md
      - scenes.md
      - methods.md
      - formats.md
      - gis.md
      - time.md
      - no2.md
      - results.md
  - Studies:
      - ensembles.md
      - sensitivity.md
      - inversion.md
      - devices.md
      - calibration.md
      - campaigns.md
  - Equations:
      - model.md
      - stacks.md
      - shear.md
      - van-ulden.md
  - Figures:
      - speed.md
      - tracer-results.md
  - Reference:
      - commands.md
      - python.md
      - architecture.md
