"""The page as one file, which needs no server or network."""

from bokeh.document import Document
from bokeh.embed import file_html
from bokeh.resources import Resources

from capacity.explorer.answers import TIME_LIMITS, answers
from capacity.explorer.draft import Draft
from capacity.explorer.focus import focus_of
from capacity.explorer.page import TEMPLATE, Page
from capacity.model import Switch
from capacity.support.output import PathLike, replacing, require_writable


def save(switch: Switch, path: PathLike) -> None:
    """Write the page as it first opens, once every answer has come."""
    require_writable(path)
    document = Document()
    page = Page(Draft.of(switch), focus_of(switch), None)
    page.add_to(document)
    page.show_draft(page.first)
    for answer in answers(page.first.switch, page.section.axes, limits=TIME_LIMITS[-1:]):
        page.show(answer)
    page.show_status("A saved page. To make changes, run capacity explore.")
    for menu in page.section.menus:
        menu.disabled = True
    markup = file_html(
        document,
        Resources(mode="inline"),
        document.title,
        template=TEMPLATE,
        template_variables=document.template_variables,
    )
    with replacing(path) as draft:
        draft.write_text(markup, encoding="utf-8")
