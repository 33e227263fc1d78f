"""The fifth stage: the correlation formula on pairs of rows, and the layout of clusters."""
