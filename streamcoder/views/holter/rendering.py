"""Fill the HTML templates in templates/.

The names of streams, leads and files come from users, so a template treats every value as text. Jinja2
escapes it, and characters that cannot be printed are replaced before that.
"""

from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING

from streamcoder.views.text import printable

if TYPE_CHECKING:
    import jinja2


def render_page(template: str, name: str, served: bool, **values: object) -> str:
    """Return a page with the title `name`. Unless it is `served`, it loads no other file."""
    return _environment().get_template(template).render(name=name, served=served, **values)


@cache
def _environment() -> "jinja2.Environment":
    """Import Jinja2 only now, since most commands make no HTML. It keeps the compiled templates."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("streamcoder.views.holter"),
        autoescape=True,
        finalize=_printable_value,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["style_sheet"] = _style_sheet
    return environment


def _printable_value(value: object) -> object:
    """Replace control characters in a text. Markup from a macro has been through this, and stays."""
    is_markup = hasattr(value, "__html__")
    if isinstance(value, str) and not is_markup:
        return printable(value)
    return value


def _style_sheet() -> str:
    return files("streamcoder.views.web").joinpath("static/report.css").read_text("utf-8")
