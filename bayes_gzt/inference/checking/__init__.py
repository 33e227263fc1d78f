"""Does the covariance fit?

`sample` chooses rows, `directions` says how their covariance might differ from the model's and
`remedies` what to try then, and `verdict` turns evidence into words. None of them knows the
density. The evidence comes from `score` for Gaussian and t errors, and from `copula` for the other
families, with `margin` for their dispersion and zeros. Effects that no cluster's Σ holds are first
drawn given the data, which leaves a model of one of those two kinds; `spanning` looks for their
slopes. `run` joins the steps.
"""
