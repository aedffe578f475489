"""Economic LGD, the long-run average, ELBE, downturn and the supervisory tests."""
