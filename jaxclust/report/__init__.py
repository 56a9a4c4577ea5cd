"""The plots, Table 1, the methods paragraph and the HTML report that every fit has."""
