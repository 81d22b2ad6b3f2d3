"""The row of names in a table of text cells."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

from mixedord.data.untidy import LOOKS_NUMERIC, PADDING
from mixedord.errors import DataError, listing


def find_header(head: Sequence[Sequence[str]], search: bool) -> tuple[int, list[str]]:
    """The position of the row of names among the first rows, and the names ("" where blank).

    With `search`, titles are passed over: rows that are clearly emptier than the table.
    """
    rows = {
        position: [unicodedata.normalize("NFC", cell.strip(PADDING)) for cell in row]
        for position, row in enumerate(head)
        if "".join(row).strip(PADDING)
    }
    if not rows:
        raise DataError("It has no header and no rows.")
    filled = {position: sum(map(bool, row)) for position, row in rows.items()}
    position = first = next(iter(rows))
    if search:
        # The upper quartile of the filled cells, since the table's own rows may have gaps.
        table_width = sorted(filled.values())[len(filled) * 3 // 4]
        usual_length = Counter(map(len, rows.values())).most_common(1)[0][0]

        def is_title(position: int) -> bool:
            # An index column has no name; two cells are a title as in "Exported:, 3 May".
            unnamed_index = not rows[position][0] and all(rows[position][1:table_width])
            sparse = filled[position] <= max(table_width / 2, min(2, table_width - 1))
            return not unnamed_index and (
                sparse or len(rows[position]) < min(usual_length, table_width)
            )

        position = next((position for position in rows if not is_title(position)), first)
    names = rows[position]
    numbers = [name for name in names if LOOKS_NUMERIC.fullmatch(name)]
    if search and numbers and (position != first or len(numbers) == filled[position]):
        raise DataError(
            f"No header was found: the first full row holds numbers, such as {numbers[0]!r}. Give "
            "each column a name, or pass skip_rows= with the number of lines above the names."
        )
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise DataError(
            f"The header has {listing(repeated)} more than once. Rename the columns, or pass "
            "skip_rows= if the names are further down."
        )
    return position, names
