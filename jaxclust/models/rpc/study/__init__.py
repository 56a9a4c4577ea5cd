"""Reading and checking the study, and the options that follow from it."""
