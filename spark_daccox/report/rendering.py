"""What the pages share: their frame, their pictures, and that they need no network."""

from __future__ import annotations

import base64
import functools
import hashlib
import io
import pkgutil
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from spark_daccox import errors
from spark_daccox.report import formats

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.figure import Figure

# Held while matplotlib's settings or the warning filters are changed. They belong to the whole
# process, so a thread would otherwise put back what another had set for a moment.
SETTINGS = threading.RLock()


@dataclass(frozen=True)
class Picture:
    """A plot for a page. It is made only when it is drawn, as matplotlib itself may be at fault."""

    id: str
    name: str  # as a sentence has it
    make: Callable[[], Figure]
    caption: str = ""
    leads: bool = False  # it shows the exposure, and so opens the page


@dataclass(frozen=True)
class Image:
    picture: Picture
    uri: str = ""
    width: int = 0  # CSS pixels
    fault: str = ""


def drawn(picture: Picture) -> Image:
    """A plot that cannot be drawn is left out, with a warning here and on the page."""
    try:
        with any_glyphs():
            figure = picture.make()
            figure.savefig(image := io.BytesIO(), format="svg", dpi=170, metadata={"Date": None})
    except Exception as error:
        kind = type(error).__name__
        fault = f"The {picture.name} could not be drawn ({kind}). The fit is not affected."
        # The error's own text may hold a count, so it stays off the page.
        errors.warn(f"{fault} The report lacks that plot. The cause: {error}")
        return Image(picture, fault=fault)
    uri = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return Image(picture, uri, round(115 * figure.get_figwidth()))


def figure_bytes(make: Callable[[], Figure], form: str) -> bytes:
    with any_glyphs():
        make().savefig(file := io.BytesIO(), format=form)
    return file.getvalue()


def optional_files(makers: Mapping[str, Callable[[], bytes]]) -> dict[str, bytes]:
    """Those that can be made. A fault in drawing must not cost the numbers saved beside them."""
    found, faults = {}, defaultdict(list)
    for name, make in makers.items():
        try:
            found[name] = make()
        except Exception as error:
            faults[repr(error)].append(name)
    for fault, names in faults.items():
        errors.warn(f"{', '.join(names)} could not be made, and the rest was saved: {fault}")
    return found


@contextmanager
def any_glyphs() -> Iterator[None]:
    """The browser sets the text, with fonts that matplotlib lacks."""
    with SETTINGS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        yield


@functools.cache  # it compiles each template once
def _environment() -> Environment:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_resource),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(count=formats.count, percent=formats.percent)
    return environment


def filled(template: str, **values: object) -> str:
    from spark_daccox.report.table import CSS

    script = _resource("page.js")
    form = _environment().get_template(template)
    page = form.render(
        style=_resource("page.css") + CSS,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **values,
    )
    # A file name that is not UTF-8 reaches Python as lone surrogates, which cannot be saved.
    return page.encode(errors="replace").decode()


def _resource(name: str) -> str:
    """A file beside this module, also when the package is imported from a zip."""
    content = pkgutil.get_data("spark_daccox.report", name)
    if content is None:
        raise FileNotFoundError(name)
    return content.decode().replace("\r\n", "\n")  # as a browser does before it checks a hash
