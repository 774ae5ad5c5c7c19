# `make docs` builds the manual into build/site. The menu comes from the README's table of pages.
site_name: m2msched
site_dir: build/site
hooks: [docs/site_hooks.py]
exclude_docs: |
  site_hooks.py
  __pycache__/

# Plain .html files, so that the site also opens from a folder.
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false # It would load a script from another host.
  navigation_depth: 2
plugins: [search]

# A warning fails the build.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
