"""The CASA tasks: one short file each, which reads the parameters and runs the pipeline."""
