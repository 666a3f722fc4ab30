"""Array libraries: choosing one, moving data, running loops, and the tuned kernels. All private."""
