"""Plan the outcome factor of each response."""

from collections.abc import Hashable, Sequence

import pandas as pd

from pmi.data._provenance import Term
from pmi.imputers._families import Family
from pmi.imputers._plan._formula_terms import FormulaTerms
from pmi.imputers._plan._margins import UNBOUNDED
from pmi.imputers._plan._plan import OutcomePlan, RandomPart
from pmi.imputers._plan._predictors import Predictor, design_names
from pmi.imputers._planning import _priors
from pmi.imputers._planning._choices import Choices
from pmi.imputers._planning._compatible._regressions import Regression, Sources, borrowed
from pmi.imputers._planning._compatible._responses import family_of
from pmi.imputers._planning._compatible._survival import plan_hazards
from pmi.imputers._planning._curves._choice import declare_terms, describe_terms
from pmi.imputers._planning._curves._of_outcome import with_outcome_curves
from pmi.imputers._planning._request import Request

# The design is orthogonal with the intercept first, so each other effect is of order one.
_INTERCEPT_SD = 25.0
# Thresholds or a baseline hazard take the place of an intercept that has this prior.
_NO_INTERCEPT_SD = 0.01
_OTHER_COLUMN_SD = 1.0
_EFFECT_SD = 1.5


class Outcomes:
    """The `regressions` are in order. The responses of the `tied` ones have no factor.

    Each factor also gets the other analyses' terms, the earlier responses, and some `further`
    predictors, so that it takes no two of the analyses' columns to be independent.
    `sample` is the table with plausible values in the cells that these read.
    """

    def __init__(
        self,
        regressions: Sequence[Regression],
        tied: Sequence[Regression],
        further: tuple[Predictor, ...],
        table: pd.DataFrame,
        sample: pd.DataFrame,
        request: Request,
        choices: Choices,
    ) -> None:
        self._table, self._sample, self._request, self._choices = table, sample, request, choices
        self.plans: list[OutcomePlan] = []
        self.description = ""
        self.by_response: dict[Hashable, Sequence[Term]] = {}
        every = [*regressions, *tied]
        for k, one in enumerate(regressions):
            barred = {name for later in regressions[k:] for name in later.response.columns}
            more = borrowed([other for other in every if other is not one], barred, request.logic)
            design = self._design(one.fixed | more, "" if more else one.as_written)
            prefix = f"outcome{k + 1}_" if len(regressions) > 1 else ""
            self._add(one, design, (*self._unread(design), *further), prefix)
        if len(every) == 1:
            design = design if regressions else self._design(tied[0].fixed, tied[0].as_written)
        else:
            design = self._design(borrowed(every, set(), request.logic), "")
        conditions = [n for one in every for n in one.conditions if n not in design.columns]
        others = choices.predictors(sample[list(dict.fromkeys(conditions))])
        self.predictors: tuple[Predictor, ...] = (design, *self._unread(design), *others, *further)
        """What the auxiliary columns are regressed on."""

    def _design(self, sources: Sources, as_written: str) -> FormulaTerms:
        read = {name for columns in sources.values() for name in columns}
        return FormulaTerms.fitted(
            as_written or " + ".join(dict.fromkeys(["1", *sources])),
            self._sample[[name for name in self._sample if name in read]],
            logical_as_levels=self._choices.adaptive,
        )

    def _unread(self, design: FormulaTerms) -> list[Family]:
        """Return the responses so far that are not among some terms."""
        families = [plan.family for plan in self.plans]
        return [one for one in families if not set(one.columns) <= set(design.columns)]

    def _family(self, one: Regression) -> Family:
        if one.response.family == "cox":
            return plan_hazards(one.response, self._table, self._sample)
        (name,) = one.response.columns
        bounds = self._request.bounds.get(name, UNBOUNDED) if self._choices.adaptive else None
        return family_of(one.response, self._table[name], bounds)

    def _add(
        self, one: Regression, design: FormulaTerms, further: tuple[Predictor, ...], prefix: str
    ) -> None:
        family, cluster, random = self._family(one), self._request.cluster, None
        coef_sd = [_NO_INTERCEPT_SD if family.absorbs_intercept else _INTERCEPT_SD]
        coef_sd += [_priors.COEF_SD] * (len(design.names) - 1)
        coef_sd += [_OTHER_COLUMN_SD] * len(design_names(further)[1:])
        if cluster is not None:
            terms = self._design(one.random, "")
            random = RandomPart(cluster=cluster, terms=terms, prior_sd=_EFFECT_SD)
            slopes = [(*columns, cluster) for columns in one.random.values() if columns]
            self.by_response |= dict.fromkeys(family.columns, slopes)
        plan = OutcomePlan(
            family=family,
            terms=design,
            coef_sd=tuple(coef_sd),
            curves=further,
            random=random,
            prefix=prefix,
        )
        learns = self._choices.adaptive and self._request.curves and cluster is None
        if learns and design.columns and not family.levels_predicted:
            plan = self._with_curves(plan)
        self.plans.append(plan)

    def _with_curves(self, plan: OutcomePlan) -> OutcomePlan:
        table, response = self._table, plan.family.column
        inputs = self._request.logic.inputs(plan.terms.columns)
        seen = table[[*(name for name in table if name in inputs), response]].notna().all(axis=1)
        direct = [name for name in table if name in plan.terms.columns]
        if not direct:
            return plan
        predictors = self._choices.predictors(self._sample[direct])
        plan, learnt = with_outcome_curves(plan, predictors, self._sample[seen.to_numpy()])
        self.description += describe_terms(learnt)
        self.by_response |= declare_terms(learnt, [response])
        return plan
