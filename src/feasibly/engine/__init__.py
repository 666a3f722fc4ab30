"""Running a method on a problem: the loop, the verdict and its proofs, the driver, checkpoints."""
