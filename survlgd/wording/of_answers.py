"""What a forecast, a price, a calibration or a validation warns of."""
