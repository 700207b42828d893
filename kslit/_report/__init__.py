"""The files that ``kslit learn`` writes. Importing this loads no plotting code."""

RESULT_FILES = ("profile.csv", "fit.npz", "report.html", "summary.json")
