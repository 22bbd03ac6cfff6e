"""A bundle as one web page, which plays the model with nothing installed and no network."""

from dataclasses import asdict
from importlib.resources import files
from pathlib import Path

import jinja2

from podstep.bundle import Bundle
from podstep.errors import PodstepError
from podstep_builder.atomic import write_text
from podstep_builder.exports.html.fields import drawn_fields
from podstep_builder.exports.html.replay import replay_data
from podstep_builder.report.wording import printable, scientific

_SCRIPTS = ("program", "replay", "plot", "scene", "field", "page")


def write_html(bundle: Bundle, path: Path | str, *, name: str, field: bool = True) -> None:
    """Write the explorer. Without the `field` it shows only the outputs."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise PodstepError(f"The explorer is a web page, so its name, {path}, must end in .html.")
    surrogate = bundle.surrogate if field else bundle.compact
    about, folder = surrogate.description, files(__package__) / "templates"
    data = replay_data(surrogate, bundle.self_test) | drawn_fields(surrogate)
    for kind in ("parameters", "inputs", "outputs"):
        data[kind] = [asdict(variable) for variable in getattr(about, kind)]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters.update(scientific=scientific, printable=printable)
    page = environment.from_string((folder / "page.html").read_text("utf-8"))
    script = "\n".join((folder / f"{part}.js").read_text("utf-8") for part in _SCRIPTS)
    write_text(path, page.render(name=name, about=about, data=data, script=script))
