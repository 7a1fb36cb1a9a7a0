"""Which class size should a pupil in a small urban cohort have at each grade? `make demo` runs this."""

import transq as tq

star = tq.datasets.load_star()
fit = tq.qlearn(
    "score ~ small * (lag(score) + lunch)",
    star,
    action="small",
    id="pupil",
    stage="grade",
    task="area",
    target="urban",
    gamma=0.98,
)
print(fit.summary())
print(
    "\nData: Tennessee STAR. Class type was randomised only at entry (grade 0); later effects are observational."
)
