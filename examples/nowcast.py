"""How far along was the 2011 outbreak of HUS? Nowcasts from the reports up to two dates.

Reporting sped up abruptly around 23 May. The model lets delays drift only slowly, so on 2 June it
takes nearly everything for reported, and its bands miss. By 10 June it has seen the new delays.
"""

import matplotlib.pyplot as plt

import pymc_ssm_is as ssm

line_list = ssm.datasets.hus()
truth = ssm.epi.reporting_triangle(line_list).sum(axis=1)
figure, axes = plt.subplots(2, sharex=True, figsize=(9, 6.5), layout="constrained")

for ax, today in zip(axes, ("2011-06-02", "2011-06-10"), strict=True):
    triangle = ssm.epi.reporting_triangle(line_list, today, max_delay=15)
    with ssm.epi.nowcast(triangle):
        result = ssm.fit(objective="posterior", random_seed=1)
    baseline = ssm.epi.proportion_nowcast(triangle)["estimate"]

    ssm.plot_states(result, "total", ax=ax)
    ax.bar(triangle.index, triangle.sum(axis=1), color="0.85", zorder=0, label="reported so far")
    ax.plot(truth[triangle.index], "o", color="C3", markersize=4, label="reported in the end")
    ax.plot(baseline, ":", color="C2", label="by proportions")
    ax.set(title=f"Hospitalisations with HUS, as of {today}", ylim=(0, 80))
    ax.legend(loc="upper left")
figure.savefig("nowcast.png")
print("Saved nowcast.png")
