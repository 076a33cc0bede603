site_name: gaiaphase
site_description: Find dwarf galaxies in Gaia data as clumps in position and proper motion
site_dir: build/site
use_directory_urls: false
exclude_docs: |
  tools/
hooks: [docs/tools/site_hooks.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, catalogs/README.md, gaiaphase]
extra_css: [site.css]

theme:
  name: material
  font: false # The theme would load its fonts from the network.
  features: [navigation.footer, navigation.top, toc.integrate]
  palette:
    primary: black
    accent: indigo
extra:
  generator: false

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            docstring_section_style: list
            extensions: [docs/tools/docstring_forms.py]
            filters: ["!^_", "^__call__$", "!^model_"]
            heading_level: 1
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as on GitHub, so that a link serves in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - tutorial.md
  - Tasks:
      - gaia.md
      - searching.md
      - clusters.md
      - targets.md
      - measure.md
      - report.md
      - mocks.md
      - extending.md
  - How it works:
      - likelihood.md
      - wide.md
      - method.md
      - architecture.md
  - results.md
  - glossary.md
  - references.md
  - To look up:
      - reference/commands.md
      - reference/settings.md
      - reference/conventions.md
      - reference/tables.md
      - reference/columns.md
      - reference/archive.md
      - reference/catalogues.md
      - releases.md
      - reference/runs.md
      - reference/faults.md
      - reference/lists.md
      - reference/measurements.md
      - reference/figures.md
      - reference/mock-models.md
      - reference/analyses.md
      - reference/likelihood-rules.md
      - reference/filter.md
  - Python API: # The hook adds a page for each public name.
      - reference/python.md
  - changelog.md
  - contributing.md
