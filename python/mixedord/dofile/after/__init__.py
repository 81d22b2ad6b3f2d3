"""The commands that follow a fit, and the values that they leave."""

import re

from mixedord.dofile.after import estat, estimates, esttab, graphs, hypotheses, margins, predict
from mixedord.dofile.after.stored import read_stored
from mixedord.dofile.state import Handler, Statement
from mixedord.stata_syntax.syntax import MODELS

__all__ = ["HANDLERS", "read_stored"]


def _may_post(statement: Statement) -> list[str]:
    options = statement.rest.text.partition(",")[2]
    return ["r()", "e()"] if re.search(r"\bpos?t?\b", options) else ["r()"]


HANDLERS = [
    *(
        Handler(name, estimates.fit_or_replay, takes_by=True, leaves=estimates.fit_leaves)
        for name in MODELS
    ),
    Handler("xi", estimates.xi, changes_data=True),
    Handler("margins", margins.margins, needs_fit=True, leaves=_may_post),
    Handler("contrast", margins.contrast, needs_fit=True, leaves=_may_post),
    Handler("pwcompare", margins.pwcompare, needs_fit=True, leaves=_may_post),
    Handler("marginsplot", graphs.marginsplot, leaves=lambda _: [graphs.GRAPH]),
    Handler("GRaph", graphs.graph, raw=True, leaves=graphs.graph_leaves),
    Handler("predict", predict.predict, needs_fit=True, changes_data=True),
    Handler("TEst", hypotheses.test, needs_fit=True),
    Handler("testparm", hypotheses.testparm, needs_fit=True),
    Handler("testnl", hypotheses.testnl, needs_fit=True),
    Handler("lincom", hypotheses.lincom, needs_fit=True),
    Handler("nlcom", hypotheses.nlcom, needs_fit=True, leaves=_may_post),
    Handler("lrtest", estat.lrtest),
    Handler("brant", estat.brant, needs_fit=True),
    Handler("estat", estat.estat),
    Handler("ESTimates", estimates.estimates, leaves=estimates.estimates_leaves),
    Handler("eststo", estimates.eststo, leaves=estimates.eststo_leaves),
    Handler("esttab", esttab.esttab),
]
