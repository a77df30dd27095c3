"""How far along was the 2011 outbreak of HUS? A nowcast from the reports up to 2 June."""

import pymc_ssm_is as ssm

line_list = ssm.datasets.hus()
triangle = ssm.epi.reporting_triangle(line_list, "2011-06-02", max_delay=15)
with ssm.epi.nowcast(triangle):
    result = ssm.fit(objective="posterior", random_seed=1)

ax = ssm.plot_states(result, "total")
truth = ssm.epi.reporting_triangle(line_list).sum(axis=1)[triangle.index]
ax.bar(triangle.index, triangle.sum(axis=1), color="lightgrey", label="reported so far")
ax.plot(truth, "o", color="C3", markersize=4, label="reported in the end")
ax.plot(ssm.epi.proportion_nowcast(triangle)["estimate"], ":", color="C2", label="by proportions")
ax.set(title="Hospitalisations with HUS", ylim=(0, 120))
ax.legend()
ax.figure.savefig("nowcast.png")
print("Saved nowcast.png")
