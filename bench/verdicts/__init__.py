"""Verdicts on problems whose answer is known by construction: python -m bench.verdicts [COUNT] [FIRST SEED]."""
