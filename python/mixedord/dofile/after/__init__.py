"""The commands that follow a fit, and the values that they leave."""

from mixedord.dofile.state import Handler, State
from mixedord.stata_syntax.dataset import Stored
from mixedord.stata_syntax.spans import Span

HANDLERS: list[Handler] = []


def read_stored(state: State, span: Span) -> Stored:
    """The value of e(name) or r(name)."""
    kind, inside = span.head()
    if kind.text not in ("e", "r"):
        raise span.error(f"{span.text} cannot be read here.")
    state.require_known(f"{kind.text}()")
    values = state.r if kind.text == "r" else {**state.require_fit().result.e, **state.e}
    value = values.get(inside[1:-1].text)
    if not isinstance(value, int | float | str):
        raise span.error(f"{span.text} is not a stored number or text.")
    return value
