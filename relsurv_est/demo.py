"""A first look: ``python -m relsurv_est.demo`` prints net survival for a simulated cohort and saves its plot."""

from matplotlib.figure import Figure

from . import PoharPerme, datasets

PICTURE = "relsurv_est_demo.png"


def main() -> None:
    table = datasets.load_us_rates()
    excess = datasets.ExcessHazard(ratios={"stage": {"localised": 0.3, "metastatic": 3.5}})
    shares = {"stage": {"localised": 0.4, "regional": 0.4, "metastatic": 0.2}}
    patients = datasets.simulate_cohort(20_000, table, excess=excess, shares=shares, age_range=(18, 85), random_state=0)
    net = PoharPerme("Surv(exit, dead) ~ stage", table, max_time=10).fit(patients)

    results = net.summary([1, 5, 10]).drop(columns="measure")
    results["truth"] = excess.net_survival(patients, [1, 5, 10]).groupby(patients["stage"]).mean().to_numpy().ravel()
    print("Net survival (Pohar Perme) of 20,000 simulated patients, against United States life tables\n")
    print(results.round({"n_effective": 0}).astype({"n_effective": int}).to_string(index=False, float_format="%.3f"))

    figure = Figure(figsize=(7.5, 5.2), layout="constrained")
    net.plot(at_risk=True, ax=figure.subplots()).spines[["top", "right"]].set_visible(False)
    figure.savefig(PICTURE, dpi=120)
    print(f"\nSaved {PICTURE}")


if __name__ == "__main__":
    main()
