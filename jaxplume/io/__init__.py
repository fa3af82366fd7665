"""Files in and out, one module to a format. All checking of input happens here."""
