"""Cone-beam CT: one problem, whose volume is split into slabs and whose data into chunks of rows."""
