"""For MkDocs: the README is the home page, and the navigation holds exactly the pages that exist."""

from pathlib import Path

from mkdocs.structure.files import File


def on_files(files, config):
    readme = (Path(config.config_file_path).parent / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    pages = [page.src_uri for page in files.documentation_pages()]
    listed = [page for page in config.nav if page in pages]
    place = listed.index("api.md")
    config.nav = [*listed[:place], *sorted(set(pages) - set(listed)), *listed[place:]]
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../README.md", "](index.md")
