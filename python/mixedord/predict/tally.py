"""Warnings that are about a whole set of rows, which may be scored in many batches."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats
from mixedord.data.spelling import plain
from mixedord.errors import warn
from mixedord.predict.compiler import Compiler
from mixedord.predict.plan import Chunks, EngineInputs, warn_of_crossing, warn_of_inaccuracy

_FIRST_ROWS = 64  # nearly always one of these is known, and the rest need not be looked at


@dataclass
class BatchTally:
    """What the batches held. If no id in a column is known, it is most likely misread."""

    rows: int = 0
    crossed: int = 0  # rows whose cutpoints cross
    inaccuracy: float = 0.0  # the largest estimated error of an inaccurate integral
    known: set[str] = field(default_factory=set)  # the columns that had a known id
    new_rows: Counter[str] = field(default_factory=Counter)
    warned: set[str] = field(default_factory=set)

    def count(self, compiler: Compiler, inputs: EngineInputs) -> "BatchTally":
        """Note the known and new ids of a batch."""
        for name, key in compiler.group_keys.items():
            if name in self.known or name in self.warned or not inputs.rows:
                continue
            level_codes = compiler.keys[key.position][1]
            size = len(level_codes.levels)
            chunks, lookup = inputs.keys[key.position]
            is_new = _is_new([chunks[0][:_FIRST_ROWS]], lookup, size)
            if inputs.rows > len(is_new) and not (is_new == 0).any():
                is_new = _is_new(chunks, lookup, size)
            if (is_new == 0).any():
                self.known.add(name)
            elif (is_new == 1).any():
                example = plain(inputs.columns[name][int(np.argmax(is_new == 1))])
                # New classes in known schools are usual, unless their ids are of another kind.
                if key.outermost or isinstance(example, str) != level_codes.is_text:
                    self.new_rows[name] += int((is_new == 1).sum())
        return self

    def add(self, other: "BatchTally") -> None:
        self.rows += other.rows
        self.crossed += other.crossed
        self.inaccuracy = max(self.inaccuracy, other.inaccuracy)
        self.known |= other.known
        self.new_rows += other.new_rows

    def report(self, compiler: Compiler) -> None:
        """Warn, but only once of each column. One new row is no evidence: it may be a new user."""
        warn_of_crossing(self.crossed, self.rows)
        warn_of_inaccuracy(self.inaccuracy)
        for name, key in compiler.group_keys.items():
            if self.new_rows[name] < 2 or name in self.known or name in self.warned:
                continue
            fitted = compiler.keys[key.position][1].levels[0]
            # Nothing in it depends on the batch, so Python shows it once for each calling line.
            warn(
                f"No row has a value of {name!r} that the fit knows, such as {fitted!r}, so all "
                "are scored as new groups. If they are not new, give the ids as they were fitted."
            )
            self.warned.add(name)


def _is_new(chunks: Chunks, lookup: _core.Lookup, known: int) -> Floats:
    """For each row 0 if its id is known, 1 if it is new and NaN if it is missing."""
    program = _core.Program()
    flag = program.table(program.key(known, known), np.append(np.zeros(known), [1.0, np.nan]))
    model = _core.ScoringModel(program, np.ones(1), [[(flag, None, [0])]], "linear", "", (0, 0))
    flags = np.empty(sum(map(len, chunks)))
    _core.Predictor(model, [("statistic", 0, 0)], None).fill(
        len(flags), [], [(chunks, lookup)], [flags]
    )
    return flags
