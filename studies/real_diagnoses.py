"""`pmi.diagnose` of an ordinary regression on each of forty real tables: verdicts and times.

Each table is imputed from its CSV file with the defaults. The regressions were written before any
was diagnosed, and each uses an incomplete column. Times are of the processor.
"""

import tempfile
import time
from pathlib import Path

import pandas as pd

import pmi
from benchmarks import _rdatasets
from studies._harness import in_parallel, show

# By table, the formula and perhaps its family.
ANALYSES = {
    "MASS/Pima.tr2": ("type ~ glu + bp + skin + bmi + age", "binomial"),
    "psych/bfi": ("N1 ~ age + gender + education + E1",),
    "mosaicData/HELPmiss": ("cesd ~ age + sex + mcs + anysub",),
    "mi/CHAIN": ("log_virus ~ age + income + healthy + damage",),
    "mi/nlsyV": ("ppvtr.36 ~ first + b.marr + momage + momed",),
    "survival/mgus2": ("Surv(futime, death) ~ age + sex + hgb + creat",),
    "survival/colon": ("status ~ rx + age + nodes + differ", "binomial"),
    "modeldata/scat": ("Mass ~ Length + Diameter + Taper",),
    "openintro/smoking": ("amt_weekdays ~ age + gender",),
    "palmerpenguins/penguins": ("body_mass_g ~ species * sex",),
    "carData/Chile": ("statusquo ~ age + sex + education + log(income)",),
    "carData/SLID": ("log(wages) ~ education + age + sex",),
    "carData/UN98": ("log(infantMortality) ~ log(GDPperCapita) + tfr + contraception",),
    "Stat2Data/Hawks": ("Weight ~ Wing + Tail + Species",),
    "HSAUR/BtheB": ("bdi.8m ~ bdi.pre + treatment + drug",),
    "DAAG/socsupport": ("BDI ~ gender + emotionalsat + tangible",),
    "MASS/survey": ("Height ~ Sex + Wr.Hnd + Pulse",),
    "medicaldata/blood_storage": ("Recurrence ~ Age + PVol + PreopPSA + TVol", "binomial"),
    "medicaldata/smartpill": ("C.Time ~ Age + Gender + Weight",),
    "medicaldata/licorice_gargle": ("pacu30min_throatPain ~ treat + preOp_age + preOp_gender",),
    "openintro/ncbirths": ("weight ~ weeks + gained + habit + fage",),
    "openintro/mammals": ("dreaming ~ log(body_wt) + log(gestation) + danger",),
    "wooldridge/lawsch85": ("lsalary ~ LSAT + GPA + llibvol + lcost + rank",),
    "causaldata/nhefs": ("wt82_71 ~ qsmk + sex + age + smokeintensity + income",),
    "mosaicData/Gestation": ("wt ~ gestation + age + ht + wt.1 + smoke",),
    "survival/flchain": ("Surv(futime, death) ~ age + sex + log(kappa) + creatinine",),
    "medicaldata/opt": ("Birthweight ~ Group + Age + BMI",),
    "modeldata/credit_data": ("Status ~ Seniority + Records + log(Income) + Assets", "binomial"),
    "modeldata/chem_proc_yield": ("`yield` ~ man_proc_03 + man_proc_09 + man_proc_11",),
    "openintro/acs12": ("income ~ hrs_work + age + gender + edu",),
    "Stat2Data/MathPlacement": ("CourseSuccess ~ ACTM + GPAadj + PlcmtScore", "binomial"),
    "stevedata/gss_spending": ("natenvir ~ age + educ + polviews + rincom16",),
    "stevedata/ESS9GB": ("immigsent ~ agea + female + eduyrs + hinctnta + lrscale",),
    "stevedata/anes_prochoice": ("lchoice ~ pid * knowspeaker",),
    "wooldridge/bwght2": ("bwght ~ mage + npvis + cigs + meduc",),
    "wooldridge/card": ("lwage ~ educ + exper + I(exper**2) + black + IQ",),
    "wooldridge/fertil2": ("children ~ age + educ + electric + idlnchld", "poisson"),
    "asaur/hepatoCellular": ("Surv(OS, Death) ~ Age + CXCL17T + CD4T",),
    "MASS/Cars93": ("Price ~ Horsepower + Weight + Luggage.room",),
    "openintro/yrbss": ("weight ~ height + age + gender + physically_active_7d",),
}


def one(name: str) -> dict[str, object]:
    formula, *family = ANALYSES[name]
    with tempfile.TemporaryDirectory() as folder:
        table = pmi.read_table(_rdatasets.write_csv(name, Path(folder)))
    pmi.diagnose(pmi.impute(pmi.datasets.load("nhanes2"), rng=1), "chl ~ bmi")  # Loads the steps.
    start = time.process_time()
    imp = pmi.impute(table, rng=1, cores=1, progress=False)
    middle = time.process_time()
    found = pmi.diagnose(imp, formula, family=family[0] if family else None)
    imputing, diagnosing = middle - start, time.process_time() - middle
    faults = found.summary().query("status in ('warn', 'fail')")
    row = {
        "verdict": found.status,
        "worst bias": found.bias.bias_in_se.abs().max(),
        "impute, s": imputing,
        "diagnose, s": diagnosing,
        "in time": diagnosing <= max(3 * imputing, 5),
        "faults": "; ".join(f"{f.status} {f.check} {f.target}" for f in faults.itertuples()),
    }
    print(name, row, found if found.status == "fail" else "", flush=True)
    return row


def main() -> None:
    rows = pd.DataFrame(in_parallel(one, [(name,) for name in ANALYSES]), index=list(ANALYSES))
    show("Forty tables", rows, 2)
    ratios = rows["diagnose, s"] / rows["impute, s"]
    print(
        f"\n{rows.verdict.value_counts().to_dict()}. Diagnosing took a median of "
        f"{ratios.median():.1f} times as long as imputing, and {rows['in time'].sum()} took at "
        "most 3 times as long or 5 s."
    )


if __name__ == "__main__":
    main()
