"""Tables with a row for each period: weather, measurements and factors on emissions."""
