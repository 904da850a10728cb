//! Orders of calls that are too rare for the random checks to meet on each run.
