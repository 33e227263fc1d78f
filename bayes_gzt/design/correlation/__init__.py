"""The correlation formula on pairs of rows, and the layout of clusters."""
