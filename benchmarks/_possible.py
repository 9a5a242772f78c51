"""Imputed values that their column cannot hold, judged without pmi's own plan."""

import numpy as np
import pandas as pd

import pmi

# A value this many times the observed range beyond that range is far out.
FAR = 1.0


def faults(imp: pmi.Imputations) -> dict[str, str]:
    """Return, by column, the first kind of impossible value that any imputation has."""
    found, table, tables = {}, imp.original, list(imp)
    for name in table.columns[table.isna().any()]:
        observed, missing = table[name].dropna(), table[name].isna()
        drawn = pd.concat([one.loc[missing, name] for one in tables]).dropna()
        if drawn.empty:
            continue
        if observed.dtype.kind not in "iuf":
            kinds = {"a new level": ~drawn.isin(observed)}
        else:
            low, high = observed.min(), observed.max()
            is_share = low >= 0 and 0.5 < high <= 1
            is_percentage = low >= 0 and 50 < high <= 100 and "%" in str(name)
            kinds = {
                "not finite": ~np.isfinite(drawn),
                "not whole": (drawn % 1 != 0) & (observed % 1 == 0).all(),
                "off the half points": (drawn % 0.5 != 0) & (observed % 0.5 == 0).all(),
                "negative": (drawn < 0) & (low >= 0),
                "not positive": (drawn <= 0) & (low > 0),
                "above the top": (drawn > 1) & is_share | (drawn > 100) & is_percentage,
                "far out": (drawn - (low + high) / 2).abs() > (FAR + 0.5) * (high - low),
            }
        for kind, mask in kinds.items():
            if mask.any():
                found[str(name)] = f"{kind} in {mask.sum()} of {len(mask)}: {drawn[mask].iloc[0]}"
                break
    return found
