"""Pictures and scans unlike photos and ellipses: python -m bench.unusual [COUNT [FIRST_SEED]]."""
