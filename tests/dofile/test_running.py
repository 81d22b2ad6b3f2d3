"""The order of a do-file's commands, its log and its errors."""

import mixedord as mo
from mixedord.dofile.runner import do

STUDENTS = mo.datasets.students(300)


def test_a_condition_reads_the_last_fit():
    log = do("ologit grade pretest\nologit grade hours if _n <= e(N) / 2", STUDENTS)
    assert log.results[1].params == mo.ologit("grade ~ hours", STUDENTS.head(150)).params
    assert str(log).startswith(". ologit grade pretest\n")
