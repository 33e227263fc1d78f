"""Running a formula on rows, to give a design matrix."""
