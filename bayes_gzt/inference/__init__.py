"""Maximum likelihood, covariances, tests, selection and prediction."""
