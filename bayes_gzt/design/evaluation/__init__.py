"""The third stage: running a formula on rows, to give a design matrix."""
