title: Learning the Keller-Segel interaction
author: the kslit developers
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [".*", _build, build, dist, kslit, tests, "**.ipynb_checkpoints"]

execute:
  execute_notebooks: cache  # book/_ext/execution.py ties the cache to kslit's source
  timeout: 1800
  stderr_output: warn

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath]

bibtex_bibfiles: [book/references.bib]

launch_buttons:
  binderhub_url: ""

sphinx:
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.napoleon
    - sphinx-mathjax-offline
  local_extensions:
    execution: book/_ext
    solutions: book/_ext
  config:
    autodoc_member_order: bysource
    autodoc_typehints: none
    bibtex_reference_style: author_year
    default_role: code
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_js_files: [widgets.js]
    language: en
    math_eqref_format: "({number})"
    napoleon_use_ivar: true
    nb_code_prompt_hide: Hide the code
    nb_code_prompt_show: Show the code
    nb_execution_raise_on_error: true
    nb_execution_show_tb: true
    nb_merge_streams: true
    nb_render_markdown_format: myst
