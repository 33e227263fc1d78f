"""Does the covariance fit?

`sample` chooses rows, `directions` says how their covariance might differ from the model's and
`remedies` what to try then, and `verdict` turns evidence into words. None of them knows the
density. The evidence comes from `score` for Gaussian and t errors, and from `copula` for the other
families. `run` joins the steps.
"""
