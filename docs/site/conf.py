"""Sphinx's settings. The pages that it reads are gathered by build.py."""

project = html_title = "proxmodel"
extensions = ["myst_parser", "sphinx.ext.autodoc", "docs.site.extension"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 6  # links to headings work as they do in the repository
smartquotes = False  # quotes and dashes in the text are often code

autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_search_summary = False  # excerpts are fetched, which a page on disk may not do
html_copy_source = html_show_copyright = False
